// The light curve, its fold, the probabilities and the residuals.

import { TimeAxis } from "./axis.js";
import { byId, colour, element } from "./dom.js";

const DASHES = ["solid", "dash", "dot", "dashdot", "longdash", "longdashdot"];
const MOST_MODES = 6;
let loading = null;

// It is large, so the rest of the page does not wait for it.
export function loadPlotly() {
  loading ??= new Promise((resolve) => {
    const onerror = () => resolve((loading = null));
    document.head.append(element("script", { src: "/plotly.min.js", onload: () => resolve(window.Plotly), onerror }));
  });
  return loading;
}

// Plotly reads a few tags in its text, links among them.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const stamp = (ms) => new Date(ms).toISOString().slice(5, 23).replace("T", " ");
export const seriesColour = (number) => colour(`series-${number % DASHES.length}`);
export const lineOf = (number) => ({ color: seriesColour(number), dash: DASHES[number % DASHES.length], width: 2 });

export async function draw(id, traces, { x, y, axis, marks = [], onZoom }) {
  const [Plotly, node] = [await loadPlotly(), byId(id)];
  if (!Plotly || !node.offsetWidth) return;
  const common = { gridcolor: colour("line"), zeroline: false };
  const upright = (x0, x1, style) => ({ x0, x1, yref: "paper", y0: 0, y1: 1, ...style });
  const held = marks.filter(({ ms }) => axis.holds(ms)).map(({ ms, text }) => ({ place: axis.place(ms), text }));
  const layout = {
    width: node.offsetWidth,
    height: node.offsetHeight,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: colour("quiet"), size: 11 },
    hoverlabel: { bgcolor: colour("page"), bordercolor: colour("line"), font: { color: colour("text") } },
    margin: { l: 50, r: 14, t: 20, b: 34 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemwidth: 36 },
    showlegend: traces.some((trace) => trace.name),
    dragmode: onZoom ? "zoom" : false,
    xaxis: { ...common, ...axis?.layout(node.offsetWidth), ...x, fixedrange: !onZoom },
    yaxis: { ...common, ...y, fixedrange: true },
    shapes: [
      ...(axis?.gaps ?? []).map((gap) => upright(...gap, { type: "rect", fillcolor: colour("line"), opacity: 0.6, line: { width: 0 } })),
      ...held.map(({ place }) => upright(place, place, { type: "line", line: { color: colour("accent"), dash: "dash", width: 1 } })),
    ],
    annotations: held.map(({ place, text }) => ({ x: place, y: 0, yref: "paper", text: plain(text), showarrow: false, xanchor: "left", font: { color: colour("accent") } })),
  };
  await Plotly.react(node, traces.map((trace) => ({ showlegend: Boolean(trace.name), ...trace })), layout, { displayModeBar: false, showTips: false });
  node.removeAllListeners("plotly_relayout");
  node.on("plotly_relayout", ({ "xaxis.range[0]": from, "xaxis.range[1]": to }) => from !== undefined && onZoom?.({ since: axis.time(from), until: axis.time(to) }));
}

const changeMarks = (object) => (object?.changes ?? []).map(({ time, to }) => ({ ms: Date.parse(time), text: `→ ${to}` }));

// The likeliest few, each with its place in the model, which sets its colour.
function leadingModes(evidence) {
  const modes = (evidence?.modes ?? []).map((mode, number) => ({ ...mode, number, weight: mode.probability.reduce((a, b) => a + b, 0) }));
  return modes.sort((a, b) => b.weight - a.weight).slice(0, MOST_MODES).sort((a, b) => a.number - b.number);
}

// A line along the axis, broken at its gaps.
function course(axis, times, values) {
  const [x, y] = [[], []];
  times.map(Date.parse).forEach((ms, n, all) => {
    if (!axis.holds(ms)) return;
    if (ms - all[n - 1] > 300e3) x.push(null), y.push(null);
    x.push(axis.place(ms)), y.push(values[n]);
  });
  return { x, y, mode: "lines" };
}

export async function drawCurve(id, curve, object, evidence, onZoom) {
  if (curve && !curve.isLoaded) return null;
  if ((byId(id).hidden = !curve?.points.length)) return null;
  const axis = new TimeAxis(curve.points.map(({ ms }) => ms));
  const dots = (points, marker) => ({
    x: points.map(({ ms }) => axis.place(ms)),
    y: points.map(({ magnitude }) => magnitude),
    text: points.map(({ ms }) => stamp(ms)),
    hovertemplate: "%{text}<br>%{y:.2f} mag<extra></extra>",
    mode: "markers",
    marker: { color: colour("text"), size: points.length > 600 ? 3 : 4.5, ...marker },
  });
  const [seen, limits] = [false, true].map((isLimit) => curve.points.filter((point) => point.isLimit === isLimit));
  const errors = { array: seen.map(({ sigma }) => sigma ?? 0), thickness: 1, width: 0, color: colour("quiet"), visible: seen.length < 300 };
  const joined = object?.period_s && !curve.isThinned && { mode: "lines+markers", line: { color: colour("quiet"), width: 0.5 } };
  const forecasts = leadingModes(evidence)
    .filter(({ name }) => name !== "unexplained")
    .map(({ name, number, magnitude }) => ({ ...course(axis, evidence.time, magnitude), name: plain(name), line: { ...lineOf(number), width: 1.3 }, hoverinfo: "name+y" }));
  const magnitudes = curve.points.map(({ magnitude }) => magnitude);
  const [brightest, faintest] = [Math.min(...magnitudes), Math.max(...magnitudes)];
  const room = 0.08 * (faintest - brightest) + 0.05;
  const y = { title: { text: "Magnitude" }, range: [faintest + room, brightest - room] };
  const traces = [...forecasts, { ...dots(seen), error_y: errors, ...joined }, dots(limits, { symbol: "triangle-down-open", size: 7 })];
  await draw(id, traces, { axis, y, marks: changeMarks(object), onZoom });
  return axis;
}

export async function drawCourse(id, axis, object, evidence) {
  if ((byId(id).hidden = !(axis && evidence?.time.some((time) => axis.holds(Date.parse(time)))))) return;
  const traces = leadingModes(evidence).map(({ name, number, probability }) => ({ ...course(axis, evidence.time, probability), name: plain(name), line: lineOf(number), hoverinfo: "name+y" }));
  await draw(id, traces, { axis, y: { title: { text: "Probability" }, range: [-0.04, 1.04] }, marks: changeMarks(object) });
}

// The latest pass alone, since the period is not good enough to join two. Each few cycles lose their own mean.
export async function drawFold(id, curve, periodS) {
  // Over more turns, the error of the period would smear the fold. A flasher's limits are most of its turn.
  const sinceMs = curve?.points.at(-1)?.ms - 100e3 * periodS;
  const seen = curve?.points.filter(({ ms, isLimit }) => ms > sinceMs && (curve.isSliding || !isLimit)) ?? [];
  const points = seen.slice(Math.max(seen.findLastIndex(({ ms }, n) => ms - seen[n - 1]?.ms > Math.max(300e3, 3e3 * periodS)), 0)).slice(-1200);
  if ((byId(id).hidden = !periodS || points.length < 10)) return;
  const cycles = points.map(({ ms }) => (ms - points[0].ms) / 1e3 / periodS);
  const perGroup = Math.max(Math.ceil((12 * cycles.at(-1)) / points.length), 1);
  const groupOf = (cycle) => Math.min(Math.floor(cycle / perGroup), Math.max(Math.floor(cycles.at(-1) / perGroup) - 1, 0));
  const sums = new Map();
  cycles.forEach((cycle, n) => {
    const [total, count] = sums.get(groupOf(cycle)) ?? [0, 0];
    sums.set(groupOf(cycle), [total + points[n].magnitude, count + 1]);
  });
  const y = points.map(({ magnitude }, n) => magnitude - sums.get(groupOf(cycles[n])).reduce((total, count) => total / count));
  const trace = { x: cycles.map((cycle) => cycle % 1), y, mode: "markers", marker: { color: points.map(({ isLimit }) => (isLimit ? colour("quiet") : seriesColour(0))), size: 4 }, hoverinfo: "skip" };
  await draw(id, [trace], { x: { title: { text: `Phase of ${periodS.toPrecision(4)} s` }, range: [0, 1] }, y: { title: { text: "From the mean" }, autorange: "reversed" } });
}

export async function drawResiduals(id, span, object, evidence) {
  const { time = [], used, ...parts } = evidence?.residuals ?? {};
  const rows = time.map((own, n) => ({ ms: Date.parse(own), n })).filter(({ ms }) => !(ms < Date.parse(span.since) || ms > Date.parse(span.until)));
  if ((byId(id).hidden = !rows.length)) return;
  const axis = new TimeAxis(rows.map(({ ms }) => ms));
  const traces = [["east", "circle"], ["north", "diamond"]].map(([name, symbol], number) => ({
    name,
    x: rows.map(({ ms }) => axis.place(ms)),
    y: rows.map(({ n }) => parts[`${name}_arcsec`][n]),
    mode: "markers",
    marker: { color: seriesColour(number), size: 5, symbol: rows.map(({ n }) => (used[n] ? symbol : "x")) },
    hoverinfo: "name+y",
  }));
  const marks = (object.orbit?.manoeuvres ?? []).map((burn) => ({ ms: Date.parse(burn.time), text: "burn" }));
  await draw(id, traces, { axis, y: { title: { text: "Residual, ″" } }, marks });
}
