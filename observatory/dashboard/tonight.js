// The first page: the latest object and frame, every object's verdict, alerts, the timeline, the sky and the devices.

import { get } from "./api.js";
import { Curve } from "./curve.js";
import { byId, element, link, quiet, show, table, throttled, whole } from "./dom.js";
import { showFrame } from "./frame.js";
import { isFilmed, known, on } from "./live.js";
import { objectTable } from "./objects.js";
import { drawCurve } from "./plots.js";
import { skyChart } from "./sky.js";
import { timeline } from "./timeline.js";
import { dayAndTime, lengthOf, objectLink, stateOf, timeOfDay, verdict } from "./words.js";

const LISTED_OBJECTS = 40;
const RECENT_MS = 14 * 3600e3;
const SKY_LASTS_MS = 600e3;

const isShown = () => !byId("tonight").hidden && !document.hidden;
const whenShown = (work) => () => isShown() && work();
let sky = null;
let curve = null;

const drawPlot = throttled(() => isShown() && drawCurve("now-curve", curve, known.objects.get(curve?.id)), 700);
const drawLatest = () => (!curve || curve.isLoaded) && drawPlot();

function showObjects() {
  const newestFirst = [...known.objects.values()].sort((a, b) => (b.time ?? "").localeCompare(a.time ?? ""));
  const latest = newestFirst[0]?.time ? newestFirst[0] : null;
  show("now-name", latest ? objectLink(latest) : "Latest object");
  show("now-verdict", latest ? verdict(latest) : "Nothing has been measured yet.");
  byId("now-verdict").dataset.time = latest?.time ?? "";
  // In a fixed order, so that no row moves from under the pointer.
  show("doing", objectTable(newestFirst.slice(0, LISTED_OBJECTS).sort((a, b) => a.norad_id - b.norad_id)));
  const isVideo = Boolean(latest && isFilmed(latest));
  if (curve?.id !== latest?.norad_id || (curve && curve.isSliding !== isVideo)) {
    const span = latest && { since: new Date(Date.parse(latest.time) - RECENT_MS).toISOString() };
    curve = latest && (isVideo ? Curve.sliding(latest.norad_id, latest.time, drawLatest) : new Curve(latest.norad_id, span, 600, drawLatest));
    drawLatest();
  }
}

export function alertLine(alert, subject) {
  return element("p", { className: "alert" }, element("span", { className: "quiet" }, `${dayAndTime(alert.time)} `), subject, ` ${alert.text}.`);
}

function showAlerts() {
  const lines = known.alerts.map((alert) => alertLine(alert, objectLink(known.objects.get(alert.norad_id) ?? alert)));
  show("alerts", ...(lines.length ? lines : [quiet("None. Burns, changes of mode and other surprises will appear here.")]));
}

function showSchedule() {
  if (!known.schedule) return;
  const { dusk, dawn, scheduled, waiting } = known.schedule;
  const isPast = (task) => !["running", "scheduled"].includes(task.state);
  const ordered = [...scheduled.filter((task) => !isPast(task)), ...waiting, ...scheduled.filter(isPast).reverse()];
  const rows = ordered.slice(0, 200).map((task) => ({
    className: task.state,
    cells: [whole(timeOfDay(task.start)), lengthOf(task), objectLink(task), task.frames ? `${task.measurements} / ${task.frames}` : "–", stateOf(task)],
  }));
  const empty = quiet("No tasks yet. ", link("#/tasks", "Upload element sets and submit one"), ".");
  show("night", dusk ? `Dusk ${timeOfDay(dusk).slice(0, 5)}, dawn ${timeOfDay(dawn).slice(0, 5)} UTC` : known.status?.network?.role === "api" ? "All sites" : "No darkness ahead");
  show("schedule", rows.length ? table(["Start", "Length?", "Object", "Seen / frames?", "State"], rows) : empty);
}

function deviceText(name, device) {
  const number = (value, digits, unit) => typeof value === "number" && `${value.toFixed(digits)}${unit}`;
  const isStation = "hazard" in device;
  const facts = [
    device.state,
    isStation && device.time && (device.hazard ?? "safe"),
    typeof device.cloud_cover === "number" && `${Math.round(100 * device.cloud_cover)}% cloud`,
    number(device.elevation_deg, 1, "° high"),
    number(device.position, 0, " steps"),
    device.filter,
    number(device.temperature_c, 1, " °C"),
    number(device.clock_offset_s, 2, " s off"),
  ];
  return device.fault ? `⚠ ${device.fault}` : facts.filter(Boolean).join(", ") || "connected";
}

const entry = (name, text, className = "") => element("div", {}, element("dt", {}, name), element("dd", { className }, text));

function showNetwork({ sites, estimators, fault }, backlog) {
  const doing = ({ online, state, norad_id, reasons }) => {
    if (!online) return element("span", { className: "bad" }, "⚠ not heard from");
    if (norad_id !== null) return element("span", {}, "observing ", objectLink(known.objects.get(norad_id) ?? { norad_id }));
    return [state, reasons.join(", ")].filter(Boolean).join(": ");
  };
  const rows = sites.map((site) => ({ cells: [whole(site.name), doing(site)] }));
  show("sites", rows.length ? table(["Site", "Now"], rows) : quiet("None has joined. Start one with role = “site” and this network's broker."));
  show(
    "services",
    entry("broker", fault ? `⚠ ${fault}` : "connected", fault ? "bad" : ""),
    entry("estimators", estimators.length ? `${estimators.length} running` : "⚠ none", estimators.length ? "" : "bad"),
    entry("pipelines", backlog.frames > sites.length ? `${backlog.frames} frames behind` : "keeping up"),
  );
}

function showSite() {
  if (!known.status) return;
  const { time, devices, backlog, night, network } = known.status;
  show("timeline", known.schedule && timeline(known.schedule, time));
  document.body.classList.toggle("hub", network?.role === "api");
  if (network?.role === "api") return showNetwork(network, backlog);
  const entries = Object.entries(devices)
    .filter(([, device]) => device.driver !== "none")
    .map(([name, device]) => entry(`${name.replaceAll("_", " ")} (${device.driver})`, deviceText(name, device), device.fault || device.hazard ? "bad" : ""));
  const behind = backlog.frames > 1 ? `${backlog.frames} frames behind` : "keeping up";
  if (network) entries.push(entry("network", network.fault ? `⚠ ${network.fault}` : network.caught_up ? "up to date" : "sending", network.fault ? "bad" : ""));
  show("devices", ...entries, entry("Sun", `${night.sun_elevation_deg.toFixed(1)}° high`), entry("pipeline", behind));
  show("sky", sky && skyChart(sky, devices.mount));
  if (Math.abs(Date.parse(time) - Date.parse(sky?.time)) > SKY_LASTS_MS) fetchSky();
}

const fetchSky = throttled(async () => (sky = await get("sky")), 2000);

export function enter() {
  curve = null;
  for (const part of [showObjects, showAlerts, showSchedule, showSite, showFrame, fetchSky, drawLatest]) part();
}

on("open shown", whenShown(enter));
on("objects", whenShown(showObjects));
on("alerts objects", whenShown(showAlerts));
on("schedule", whenShown(showSchedule));
on("schedule", whenShown(fetchSky));
on("status", whenShown(showSite));
on("frames", whenShown(showFrame));
// Drawing takes a while, so it lets the verdict that follows each point be shown first.
on("measurement", (point) => isShown() && setTimeout(() => curve?.add(point), 250));
on("redraw", drawLatest);
