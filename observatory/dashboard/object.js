// What is known of the objects: the list, and one object's verdict, light curve, modes and orbit.

import { byId, element, nameOf, quiet, show, table } from "./dom.js";

const percent = (probability) => (probability > 0.999 ? ">99.9%" : probability < 0.001 ? "<0.1%" : `${(100 * probability).toFixed(1)}%`);
const distance = (km) => (km < 1 ? `${(1000 * km).toPrecision(km < 0.1 ? 2 : 3)} m` : `${km.toFixed(1)} km`);
const size = (vector) => Math.hypot(...Object.values(vector));

function verdict({ mode, modes, measurements, period_s, sigma_period_s }) {
  if (!measurements) return "Not measured yet";
  if (mode === "undetermined") return "Undetermined: too little data so far";
  if (mode === "steady") return "Steady: no sign of rotation";
  if (mode === "unexplained") return "Unexplained: none of its model's modes fits";
  if (mode !== "rotating") return `Pointing mode: ${mode} (${percent(modes[0].probability)})`;
  const decimals = Math.min(Math.max(Math.ceil(-Math.log10(sigma_period_s)), 0), 4);
  return `Rotating: repeats every ${period_s.toFixed(decimals)} ± ${sigma_period_s.toFixed(decimals)} s`;
}

export function showObjects(objects, selectedId, objectButton) {
  const rows = objects.map((object) => ({
    className: object.norad_id === selectedId ? "selected" : "",
    cells: [objectButton(object), `${object.measurements}`, verdict(object)],
  }));
  show("objects", rows.length ? table(["Object", "Points", "Verdict"], rows) : quiet("Tasked objects appear here."));
}

export function showObject(object, points) {
  if (object) {
    show("object-name", object.name ? `${object.name} (${object.norad_id})` : nameOf(object));
    show("verdict", verdict(object));
  }
  showModes(object);
  showOrbit(object);
  showCurve(object, points.filter((point) => point.magnitude !== null));
}

function share(name, probability) {
  const bar = element("div", { className: "bar" }, element("div", { style: `width: ${100 * probability}%` }));
  return element("div", { className: "mode" }, element("span", {}, name), bar, element("span", {}, percent(probability)));
}

function choiceName(value) {
  if (Array.isArray(value)) return value.join(" × ");
  return value?.name ?? value?.delta_v_m_s?.join(", ") ?? (value?.law ? `${value.law} ${value.albedo}` : `${value ?? "none"}`);
}

function showModes(object) {
  const bars = (object?.modes ?? []).map(({ name, probability }) => share(name, probability));
  for (const { name, explained, choices } of object?.banks ?? []) {
    const ranked = choices.map((choice) => [choiceName(choice.value), choice.probability ?? choice.weight]).sort((a, b) => b[1] - a[1]);
    bars.push(quiet(`Bank over ${name}${explained ? "" : ": none fits"}`), ...ranked.slice(0, 4).map((pair) => share(...pair)));
  }
  const why = object?.measurements ? (object.note ?? "Pointing modes need a shape model; send one with the task.") : "None yet.";
  show("modes", ...(bars.length ? bars : [quiet(why)]));
}

function burnText({ time, sigma_time_s, delta_v_m_s, sigma_delta_v_m_s }) {
  const when = `${time.slice(0, 16).replace("T", " ")} UTC ± ${Math.ceil(sigma_time_s / 60)} min`;
  return `Burn of ${delta_v_m_s.toFixed(2)} ± ${sigma_delta_v_m_s.toFixed(2)} m/s at ${when}`;
}

function showOrbit(object) {
  const orbit = object?.orbit;
  const lines = orbit?.used
    ? [
        `${distance(size(orbit.from_elements_km))} from its element set`,
        `Position known to ${distance(size(orbit.sigma_km))}`,
        `${orbit.used} angles fitted to ${orbit.rms_arcsec.toFixed(2)}″` + (orbit.refused ? `, ${orbit.refused} refused` : ""),
        ...(orbit.manoeuvres ?? []).map(burnText),
      ].map((text) => element("p", {}, text))
    : [quiet("None yet.")];
  const stale = object?.elements?.stale ? [quiet(`Its elements are stale: ${Math.abs(object.elements.age_days).toFixed(0)} days off.`)] : [];
  show("orbit", ...lines, ...stale);
}

let drawn = "";

function showCurve(object, points) {
  const key = `${object?.norad_id}/${points.length}`;
  if (key === drawn) return;
  drawn = key;
  const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
  const axis = { gridcolor: colour("--line"), zeroline: false, automargin: true, visible: points.length > 0 };
  const ordered = points.toSorted((a, b) => a.time.localeCompare(b.time));
  const trace = {
    // Without the Z, Plotly shows the time as written rather than in the browser's zone.
    x: ordered.map((point) => point.time.slice(0, 23)),
    y: ordered.map((point) => point.magnitude),
    error_y: { array: ordered.map((point) => point.sigma_magnitude), thickness: 1, width: 0, visible: points.length < 2000 },
    mode: object?.mode === "rotating" ? "lines+markers" : "markers",
    marker: { color: colour("--data"), size: 5 },
    line: { color: colour("--data"), width: 0.6 },
  };
  const layout = {
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: colour("--quiet") },
    margin: { l: 52, r: 10, t: 6, b: 40 },
    xaxis: { ...axis, type: "date" },
    yaxis: { ...axis, autorange: "reversed", title: { text: "Magnitude" } },
    uirevision: object?.norad_id,
  };
  Plotly.react(byId("curve"), [trace], layout, { displayModeBar: false, responsive: true });
}
