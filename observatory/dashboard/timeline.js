// The night as a strip, with a mark for each observation and for now. A network has a lane for each site.

import { svgElement } from "./dom.js";
import { nameOf, stateOf, timeOfDay } from "./words.js";

const HOUR_MS = 3600e3;

export function timeline({ dusk, dawn, scheduled }, now) {
  const times = [dusk, dawn, now, ...scheduled.flatMap((task) => [task.start, task.end])].filter(Boolean).map(Date.parse);
  const [first, last] = [Math.min(...times) - HOUR_MS / 2, Math.max(...times) + HOUR_MS / 2];
  const share = (ms) => `${((100 * ms) / (last - first)).toFixed(2)}%`;
  const at = (iso) => share(Date.parse(iso) - first);
  const bar = (start, end, attributes, ...children) =>
    svgElement("rect", { x: at(start), width: share(Math.max(Date.parse(end) - Date.parse(start), (last - first) / 500)), ...attributes }, ...children);
  const stepMs = HOUR_MS * Math.ceil((last - first) / HOUR_MS / 6);
  const ticks = [];
  for (let ms = Math.ceil((first + stepMs / 4) / stepMs) * stepMs; ms < last - stepMs / 4; ms += stepMs) ticks.push(new Date(ms).toISOString());
  const sites = [...new Set(scheduled.flatMap((task) => task.sites))].sort();
  const laneHeight = sites.length > 1 ? 18 : 28;
  const laneTop = (site) => 12 + laneHeight * Math.max(sites.indexOf(site), 0);
  const bottom = 20 + laneHeight * Math.max(sites.length, 1);
  return svgElement(
    "svg",
    { role: "img", "aria-label": "The observations through the night, as in the table below", height: bottom + 16 },
    dusk && bar(dusk, dawn, { class: "dark", y: 4, height: bottom - 8 }),
    ...ticks.flatMap((tick) => [
      svgElement("line", { class: "grid", x1: at(tick), x2: at(tick), y1: 4, y2: bottom }),
      svgElement("text", { x: at(tick), y: bottom + 13, "text-anchor": "middle" }, timeOfDay(tick).slice(0, 5)),
    ]),
    ...scheduled.flatMap((task) =>
      (task.sites.length ? task.sites : [null]).map((site) => {
        const title = svgElement("title", {}, `${timeOfDay(task.start)} ${nameOf(task)}, ${stateOf(task)}`);
        const height = (laneHeight - 4) * (task.state === "failed" ? 0.4 : 1);
        return bar(task.start, task.end, { class: `slot ${task.state}`, y: laneTop(site), height }, title);
      }),
    ),
    ...sites.map((site) => svgElement("text", { x: 0, y: laneTop(site) + 11 }, site)),
    svgElement("line", { class: "now", x1: at(now), x2: at(now), y1: 0, y2: bottom }),
  );
}
