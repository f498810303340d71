// The night as a strip, with a mark for each observation and for now.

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
  return svgElement(
    "svg",
    { role: "img", "aria-label": "The observations through the night, as in the table below" },
    dusk && bar(dusk, dawn, { class: "dark", y: 4, height: 40 }),
    ...ticks.flatMap((tick) => [
      svgElement("line", { class: "grid", x1: at(tick), x2: at(tick), y1: 4, y2: 48 }),
      svgElement("text", { x: at(tick), y: 61, "text-anchor": "middle" }, timeOfDay(tick).slice(0, 5)),
    ]),
    ...scheduled.map((task) => {
      const title = svgElement("title", {}, `${timeOfDay(task.start)} ${nameOf(task)}, ${stateOf(task)}`);
      return bar(task.start, task.end, { class: `slot ${task.state}`, y: 12, height: task.state === "failed" ? 10 : 24 }, title);
    }),
    svgElement("line", { class: "now", x1: at(now), x2: at(now), y1: 0, y2: 48 }),
  );
}
