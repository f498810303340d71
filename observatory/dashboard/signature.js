// An object's learned signature: its attitude laws, its latest pass against the forecast, and the geometries seen.

import { byId, colour, quiet, show } from "./dom.js";
import { draw, lineOf, seriesColour } from "./plots.js";
import { count, dayAndTime } from "./words.js";

// A law has one colour in the bars and in the plot. These keep theirs, and any other law is added when it is first met.
const lawsByColour = ["nadir", "yaw-steering", "sun", "inertial", "spinning", "other"];
const SERIES_COLOURS = 6;
const MIN_INFORMATION_NATS = 0.01; // a pass that would teach less is not worth naming

function seriesOf(law) {
  if (!lawsByColour.includes(law)) lawsByColour.push(law);
  return lawsByColour.indexOf(law);
}

// Once the colours repeat, the dashes are shifted so that no two lines are alike.
function lawLine(law) {
  const series = seriesOf(law);
  const { dash } = lineOf(series + Math.floor(series / SERIES_COLOURS));
  return { ...lineOf(series), dash };
}

// `share` makes one bar, and `passes` are the coming ones, once they have been fetched.
export function showLaws({ attitude_law, attitude_laws, signature }, passes, share) {
  byId("signature-plots").hidden = byId("signature-panel").hidden = !signature;
  if (!signature) return;
  const bars = attitude_laws.map(({ name, probability }) => share(name, probability, seriesColour(seriesOf(name))));
  show("laws", ...bars, quiet(learnedFrom(signature)));
  show("telling", attitude_law === "undetermined" && passes && informativePassText(passes));
}

function learnedFrom({ passes, set_aside, family, family_passes, error_magnitude, since, model_accuracy, model_error_magnitude, misplaced, foreign }) {
  const passCount = (number) => `${number.toLocaleString("en")} ${number === 1 ? "pass" : "passes"}`;
  const sentences = [
    `Learned from ${passCount(passes - set_aside)} of its own${family_passes ? `, and ${family_passes} of ${family ? `the family ${family}` : "others of its design"}` : ""}.`,
    error_magnitude !== null && `Each is forecast from the others to ${error_magnitude.toFixed(2)} mag.`,
    set_aside && `Set aside as unlike the rest: ${passCount(set_aside)}.`,
    since && `It changed for good on ${since.slice(0, 10)}.`,
    model_accuracy !== null && model_accuracy < 0.5 && `Its model is off by ${model_error_magnitude.toFixed(2)} mag, so it serves only as a prior.`,
    foreign && `By their angles, ${count(foreign, "point")} are another object's.`,
    misplaced && `For ${count(misplaced, "point")} the elements put it out of sight; upload element sets from that time.`,
  ];
  return sentences.filter(Boolean).join(" ");
}

function informativePassText(passes) {
  const informative = passes.filter((pass) => pass.law_information_nats > MIN_INFORMATION_NATS);
  const [best] = informative.toSorted((a, b) => b.law_information_nats - a.law_information_nats);
  if (!best) return "More passes, in other geometries, would settle it.";
  return `Of the next two days' passes, the one from ${dayAndTime(best.start)} UTC${best.site ? ` at ${best.site}` : ""} would best tell the laws apart.`;
}

export async function drawSignature(signature) {
  for (const id of ["forecast", "law-course", "geometries"]) byId(id).hidden = !signature;
  if (!signature) return show("forecast-note"), show("geometries-note");
  await drawForecast(signature.latest_pass);
  await drawLawHistory(signature.passes);
  await drawGeometries(signature.geometries);
}

async function drawForecast({ time, magnitude, forecast }) {
  const seconds = (times) => times.map((utc) => (Date.parse(utc) - Date.parse(time[0])) / 1e3);
  const band = (sigmas) => {
    const x = seconds(forecast.time);
    const edge = (sign) => forecast.magnitude.map((middle, n) => middle + sign * sigmas * forecast.sigma_magnitude[n]);
    return { x: [...x, ...x.toReversed()], y: [...edge(1), ...edge(-1).toReversed()], mode: "lines", fill: "toself", fillcolor: seriesColour(0), opacity: 0.2, line: { width: 0 }, hoverinfo: "skip" };
  };
  const expected = forecast ? [band(2), band(1), { x: seconds(forecast.time), y: forecast.magnitude, mode: "lines", line: lineOf(0), hoverinfo: "y" }] : [];
  const dots = { x: seconds(time), y: magnitude, mode: "markers", marker: { color: colour("text"), size: 4 }, hoverinfo: "y" };
  show("forecast-note", forecast ? "the bands are one and two sigma, from the other passes" : "there is no other pass to forecast it from");
  const x = { title: { text: `Seconds after ${time[0].slice(0, 10)} ${time[0].slice(11, 19)} UTC` } };
  await draw("forecast", [...expected, dots], { x, y: { title: { text: "Magnitude" }, autorange: "reversed" } });
}

async function drawLawHistory({ time, norad_id, laws }) {
  const text = time.map((start, n) => `${norad_id[n]}, ${dayAndTime(start)}`);
  const traces = laws.map(({ name, probability }) => {
    const line = lawLine(name);
    return { name, x: time.map((_, n) => n + 1), y: probability, text, mode: "lines+markers", line, marker: { size: 4 }, hovertemplate: "%{text}<br>%{y:.3f}" };
  });
  const x = { title: { text: "Passes learned from" }, dtick: Math.ceil(time.length / 12) };
  await draw("law-course", traces, { x, y: { title: { text: "Probability" }, range: [-0.04, 1.04] } });
}

async function drawGeometries({ frame, pass, longitude_deg, latitude_deg, phase_angle_deg }) {
  const isLatest = pass.map((number) => number === pass.at(-1));
  const marker = { color: isLatest.map((latest) => (latest ? colour("accent") : seriesColour(0))), size: isLatest.map((latest) => (latest ? 7 : 4)), line: { width: 0 } };
  const trace = { x: longitude_deg, y: latitude_deg, text: phase_angle_deg, mode: "markers", marker, hovertemplate: "phase angle %{text}°<extra></extra>" };
  show("geometries-note", `Each dot is a direction midway between the Sun and the site, in the ${frame} frame; the latest pass has the large ones. Forecasts are best near the dots.`);
  await draw("geometries", [trace], { x: { title: { text: "Longitude, °" }, range: [0, 360], dtick: 90 }, y: { title: { text: "Latitude, °" }, range: [-90, 90], dtick: 45 } });
}
