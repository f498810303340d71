// The header, the schedule and the latest frame.

import { byId, element, nameOf, quiet, show, svgElement, table, timeOfDay } from "./dom.js";

export function showStatus({ time, night, safety, alarms, devices, backlog }, objects) {
  const target = objects.find((object) => object.norad_id === night.norad_id) ?? night;
  const activities = {
    observing: `Observing ${nameOf(target)}`,
    idle: "Open, waiting for the next task",
    closed: `Closed: ${safety.reasons.join(", ") || "about to open"}`,
    opening: "Opening",
    calibrating: "Focusing and calibrating",
    closing: "Parking and closing",
  };
  show("activity", activities[night.state]);
  show("clock", `${time.slice(0, 10)} ${timeOfDay(time)} UTC`);
  const stateChip = (name, { state, fault }) => (fault || !state ? [`${name} not answering`, "bad"] : [`${name} ${state}`]);
  const simulated = Object.keys(devices).filter((name) => devices[name].driver === "simulated");
  const isAllSimulated = Object.values(devices).every(({ driver }) => ["simulated", "none"].includes(driver));
  const chips = [
    devices.weather.hazard ? [`Weather: ${devices.weather.hazard}`, "bad"] : safety.safe && ["Safe", "good"],
    devices.roof.driver !== "none" && stateChip("Roof", devices.roof),
    stateChip("Mount", devices.mount),
    backlog.frames > 2 && [`${backlog.frames} frames waiting`],
    simulated.length && [isAllSimulated ? "Simulated devices" : `Simulated: ${simulated.join(", ")}`],
  ];
  show("chips", ...chips.filter(Boolean).map(([text, className = ""]) => element("li", { className }, text)));
  show("alarms", ...alarms.map(({ since, message }) => element("li", {}, `Alarm since ${timeOfDay(since)} UTC: ${message}`)));
  byId("stop").hidden = safety.stopped;
  byId("resume").hidden = !safety.stopped;
}

export function showSchedule({ dusk, dawn, scheduled, waiting }, objectButton) {
  show("night", dusk ? `Dusk ${timeOfDay(dusk).slice(0, 5)}, dawn ${timeOfDay(dawn).slice(0, 5)} UTC` : "No darkness ahead");
  const rows = [...scheduled, ...waiting].map((task) => ({
    className: task.state,
    cells: [
      timeOfDay(task.start),
      task.start ? `${Math.round((Date.parse(task.end) - Date.parse(task.start)) / 1000)} s` : "–",
      objectButton(task),
      task.frames ? `${task.measurements} / ${task.frames}` : "–",
      task.reason ? `${task.state}: ${task.reason}` : task.state,
    ],
  }));
  if (rows.length) return show("schedule", table(["Start", "Length", "Object", "Seen / frames", "State"], rows));
  const api = `${location.origin}/api/v1`;
  const command = (text) => element("p", {}, element("code", {}, text));
  show(
    "schedule",
    quiet("No tasks yet. Send element sets, then a task:"),
    command(`curl --data-binary @elements.tle ${api}/catalog`),
    command(`curl -H 'Content-Type: application/json' -d '{"norad_id": 25544}' ${api}/tasks`),
  );
}

export async function showFrame(frame) {
  const picture = byId("frame").querySelector("img");
  const source = `/api/v1/frames/${frame.id}/preview.jpg`;
  if (!frame.frame || picture.getAttribute("src") === source) return;
  // Loaded aside first, so that the marks are never drawn over the frame before.
  const loaded = element("img", { src: source, alt: picture.alt });
  try {
    await loaded.decode();
  } catch {
    return;
  }
  picture.replaceWith(loaded);
  const overlay = byId("frame").querySelector("svg");
  const size = frame.width_px / 45;
  overlay.setAttribute("viewBox", `-0.5 -0.5 ${frame.width_px} ${frame.height_px}`);
  overlay.replaceChildren(
    ...frame.detections.flatMap(({ x, y, norad_id }) => [
      svgElement("circle", { cx: x, cy: y, r: size }),
      svgElement("text", { x: x + 1.3 * size, y: y - size, "font-size": size }, `${norad_id ?? "unknown"}`),
    ]),
  );
  byId("frame").hidden = false;
  const facts = [
    `${timeOfDay(frame.time)} UTC`,
    frame.exposure_s && `${frame.exposure_s} s`,
    frame.rms_arcsec && `${frame.stars_matched} stars matched to ${frame.rms_arcsec.toFixed(2)}″`,
    frame.limiting_magnitude && `limit ${frame.limiting_magnitude.toFixed(1)} mag`,
    !frame.detections.length && "no satellite seen",
    ...frame.flags,
  ];
  show("frame-caption", facts.filter(Boolean).join(" · "));
}
