// One object: its verdict, and the reasons for it.

import { get } from "./api.js";
import { showBody } from "./body.js";
import { Curve, VIDEO_WINDOW_S } from "./curve.js";
import { byId, element, link, quiet, show, table, throttled, whole } from "./dom.js";
import { showDownloads } from "./downloads.js";
import { isFilmed, on } from "./live.js";
import { drawCourse, drawCurve, drawFold, drawResiduals, loadPlotly, seriesColour } from "./plots.js";
import { drawSignature, showLaws } from "./signature.js";
import { alertLine } from "./tonight.js";
import { burnText, count, dayAndTime, distance, nameOf, percent, timeOfDay, verdict, withError } from "./words.js";

const DRAWN_POINTS = 1200;
const LISTED_CHOICES = 5;
const VIDEO_RANGE = `Last ${VIDEO_WINDOW_S} s`;

// It is replaced whole on each visit, so that a late answer about the object before lands nowhere.
let page = null;
const isShown = () => page?.object && !byId("object").hidden && !document.hidden;

function share(name, chance, fill) {
  const bar = element("div", { className: "bar" }, element("div", { style: `width: ${(100 * chance).toFixed(1)}%; background: ${fill ?? ""}` }));
  return element("div", { className: "share" }, element("span", {}, name), bar, element("span", {}, percent(chance)));
}

function choiceName(value) {
  if (Array.isArray(value)) return `${value.join(" × ")} m`;
  return value?.name ?? value?.delta_v_m_s?.join(", ") ?? (value?.law ? `${value.law} ${value.albedo}` : `${value ?? "none"}`);
}

function showBanks({ banks, shape, shape_note, model }) {
  const layers = banks.flatMap(({ name, weight, explained, choices }) => [
    element("h3", {}, `${name}: ${percent(weight)} of the top gate${explained ? "" : "; none of these fits"}`),
    ...choices.toSorted((a, b) => b.weight - a.weight).slice(0, LISTED_CHOICES).map((choice) => share(choiceName(choice.value), choice.weight)),
    choices[0].probability !== null && quiet(likeliest(choices)),
  ]);
  const sides = shape?.size_m?.map((side, n) => withError(side, shape.sigma_size_m[n])).join(", ");
  const none = quiet(model?.bank ? `Not running yet${shape_note ? `: ${shape_note}` : ""}.` : "Give its model a [shape] and a [bank] to weigh rival sizes, materials or burns.");
  show("banks", ...(layers.length ? layers : [none]), sides && element("p", {}, `Sides: ${sides} m (${shape.fit}).`));
}

function likeliest(choices) {
  const best = choices.reduce((a, b) => (b.probability > a.probability ? b : a));
  return `Those are the HME's weights. By probability, ${choiceName(best.value)} leads with ${percent(best.probability)}.`;
}

function showOrbit({ orbit, elements }) {
  const size = (vector) => distance(Math.hypot(...Object.values(vector)));
  if (!orbit?.used) return show("orbit", quiet(elements ? "No angles have been measured yet." : "It needs an element set; upload one on the Tasks page."));
  const rejected = orbit.rejected ?? orbit.refused; // an estimate stored by an earlier release has only the alias
  const fit = `${count(orbit.used, "angle")} fitted to ${orbit.rms_arcsec.toFixed(2)}″${rejected ? `, and ${rejected} rejected (×)` : ""}.`;
  const burns = orbit.manoeuvres?.length ? orbit.manoeuvres.map(burnText) : ["No burn is seen."];
  show("orbit", ...[`${fit} It is ${size(orbit.from_elements_km)} from its element set, and known to ${size(orbit.sigma_km)}.`, ...burns].map((text) => element("p", {}, text)));
}

function showWords() {
  const { object } = page;
  const { elements, model } = object;
  const rivals = object.rival_periods.filter((rival) => !rival.ruled_out).map((rival) => `${rival.period_s.toPrecision(4)} s`);
  const facts = [
    count(object.measurements, "measurement"),
    object.time && `last ${dayAndTime(object.time)} UTC`,
    object.standard_magnitude !== null && `standard magnitude ${object.standard_magnitude.toFixed(1)}`,
    object.unresolved_magnitude && `it flickers by ${object.unresolved_magnitude.toFixed(1)} mag faster than it was sampled`,
    rivals.length && `periods not ruled out: ${rivals.join(", ")}`,
    elements && `elements ${Math.abs(elements.age_days).toFixed(1)} days ${elements.age_days < 0 ? "ahead" : "old"}${elements.stale ? ", which is stale" : ""}`,
    object.note,
  ];
  show("object-name", object.name ? `${object.name} (${object.norad_id})` : nameOf(object));
  show("verdict", verdict(object));
  show("object-facts", facts.filter(Boolean).join(" · "));
  show("object-alerts", ...object.alerts.slice(-4).reverse().map((alert) => alertLine(alert, "It")));
  const order = [...(model?.mode ?? []).map((mode) => mode.name), "unexplained"];
  const bars = object.modes.map(({ name, probability, hidden }) => share(hidden ? `${name} (behind the Earth)` : name, probability, seriesColour(order.indexOf(name))));
  const why = model?.mode?.length ? ["None has been weighed yet."] : ["Named modes need a model, though the attitude law below does not; ", link(`#/tasks/${object.norad_id}`, "upload one"), "."];
  show("modes", ...(bars.length ? bars : [quiet(...why)]));
  showLaws(object, page.passes, share);
  showOrbit(object);
  showBanks(object);
}

function showAttitude() {
  const { object, polygons, evidence } = page;
  const { attitude, model } = object;
  const mode = model?.mode?.find(({ name }) => name === object.mode) ?? model?.mode?.[0];
  const fitted = object.shape?.attitude_from === "free" && object.shape.attitude?.converged ? object.shape.attitude : null;
  showBody(polygons, fitted?.quaternion, attitude, evidence?.particles ?? [], mode?.point.axis ?? [0, 0, 1]);
  const pose = attitude?.held ? `in the mode “${object.mode}”` : attitude?.clusters[0] && `in the likeliest of many attitudes (${percent(attitude.clusters[0].weight)})`;
  byId("body-heading").hidden = !model;
  show("body-note", model && (pose ? `Drawn ${fitted ? `in its fitted attitude, known to ${fitted.sigma_deg.toFixed(1)}°` : pose}. The dots are where its axis may point, with no mode assumed.` : "Its attitude is not known yet."));
}

function choose(span, name) {
  const curve = name === VIDEO_RANGE ? Curve.sliding(page.id, page.object.time, draw) : new Curve(page.id, span, DRAWN_POINTS, draw);
  Object.assign(page, { span, spanName: name, curve });
  showRanges();
}

function showRanges() {
  const { nights, spanName } = page;
  const choice = (name, span, text = name, className = "") =>
    element("button", { className, value: JSON.stringify([span, name]), ariaPressed: `${name === spanName}`, onclick: ({ target }) => choose(...JSON.parse(target.value)) }, text);
  show("ranges", page.hasVideo && choice(VIDEO_RANGE, { since: nights[0]?.start }), nights.length > 0 && choice("Last night", { since: nights[0].start }), choice("All", {}));
  const rows = nights.map((night) => ({
    cells: [
      choice(night.night, { since: night.start, until: night.end }, night.night, "link"),
      whole(`${timeOfDay(night.start).slice(0, 5)}–${timeOfDay(night.end).slice(0, 5)}`),
      night.measurements.toLocaleString("en"),
      night.mode === "rotating" && night.period_s ? `rotating, ${night.period_s.toPrecision(4)} s` : (night.mode ?? "–"),
      night.standard_magnitude?.toFixed(1) ?? "–",
      element("a", { href: `/api/v1/report?night=${night.night}`, download: "" }, "report"),
    ],
  }));
  show("nights", rows.length ? table(["Night of", "UTC?", "Points", "Verdict", "Standard magnitude?", ""], rows) : quiet("It has not been measured on any night."));
  showDownloads(page.object, page.span);
}

const draw = () => page?.curve?.isLoaded && drawPlots();
const drawPlots = throttled(async () => {
  if (!isShown() || !page.curve?.isLoaded) return;
  const { curve, object, evidence, span } = page;
  const thinned = curve.isThinned ? `${curve.points.length.toLocaleString("en")} of ${count(curve.total, "point")}; ` : "";
  show("curve-note", curve.points.length ? `${thinned}UTC; drag to zoom${evidence?.time.length ? "; lines are each mode's forecast" : ""}` : "No magnitudes in this time. Submit a task, or upload some.");
  const axis = await drawCurve("curve", curve, object, evidence, (zoomed) => choose(zoomed, "zoomed"));
  await drawCourse("course", axis, object, evidence);
  await drawFold("fold", curve, object.period_s);
  await drawSignature(evidence?.signature);
  await drawResiduals("residuals", span, object, evidence);
  for (const name of ["course", "fold"]) byId(`${name}-heading`).hidden = byId(name).hidden;
}, 600);

function fetcher(pauseMs, fetchIt) {
  return throttled(async () => {
    const mine = page;
    if (!mine.object) return;
    await fetchIt(mine);
    if (mine !== page) return;
    showAttitude();
    draw();
  }, pauseMs);
}

// The first time that an object is known to be filmed, the curve changes to its latest seconds.
function showsNewVideo() {
  if (page.hasVideo || !page.object.time || !isFilmed(page.object)) return false;
  page.hasVideo = true;
  choose({ since: page.nights[0]?.start }, VIDEO_RANGE);
  return true;
}

export async function enter(id) {
  const mine = (page = { id, nights: [], span: {} });
  mine.fetchEvidence = fetcher(1500, async () => (mine.evidence = await get(`objects/${mine.id}/evidence`)));
  mine.fetchNights = fetcher(10e3, async () => ((mine.nights = (await get(`objects/${mine.id}/nights`)).nights), showRanges()));
  mine.fetchPasses = fetcher(30e3, async () => {
    if (!mine.object.signature || mine.object.attitude_law !== "undetermined") return;
    mine.passes = (await get(`objects/${mine.id}/passes`, { hours: 48 })).passes;
    if (mine === page) showWords();
  });
  byId("object").classList.add("loading");
  loadPlotly();
  try {
    [mine.object, { nights: mine.nights }] = await Promise.all([get(`objects/${id}`), get(`objects/${id}/nights`, { limit: 1 })]);
  } catch (error) {
    for (const part of ["object-facts", "object-alerts"]) show(part);
    return show("object-name", `Object ${id}`), show("verdict", error.message);
  }
  if (mine !== page) return;
  mine.id = mine.object.norad_id;
  for (const part of ["curve", "course", "fold", "residuals", "forecast", "law-course", "geometries"]) byId(part).hidden = true;
  byId("object").classList.remove("loading");
  byId("object-task").href = `#/tasks/${mine.id}`;
  showWords();
  if (!showsNewVideo()) choose(...(mine.nights.length ? [{ since: mine.nights[0].start }, "Last night"] : [{}, "All"]));
  mine.fetchEvidence();
  mine.fetchNights();
  mine.fetchPasses();
  fetcher(0, async () => (mine.polygons = (await get(`objects/${mine.id}/outline`)).polygons))();
}

const forThisObject = (work) => (data) => isShown() && data.norad_id === page.id && work(data);
on("reopen shown", () => page && !byId("object").hidden && enter(page.id));
on("model", forThisObject(() => enter(page.id)));
on("measurement", forThisObject((point) => (page.object.measurements++, page.curve.add(point))));
on("alert", forThisObject((alert) => ((page.object.alerts = [...page.object.alerts.filter(({ id }) => id !== alert.id), alert]), showWords())));
on("estimate", forThisObject((estimate) => {
  Object.assign(page.object, estimate, { measurements: Math.max(page.object.measurements, estimate.measurements) });
  showWords();
  showsNewVideo();
  page.fetchEvidence();
  page.fetchNights();
  page.fetchPasses();
}));
on("redraw", () => isShown() && (showWords(), showAttitude(), draw()));
