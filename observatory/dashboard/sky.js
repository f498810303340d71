// The sky as seen looking up, so that east is on the left.

import { svgElement } from "./dom.js";
import { nameOf, timeOfDay } from "./words.js";

const RADIUS = 150;
const LABELLED_TRACKS = 5;

function place(azimuthDeg, elevationDeg) {
  const [reach, angle] = [(RADIUS * (90 - elevationDeg)) / 90, (azimuthDeg * Math.PI) / 180];
  return [-reach * Math.sin(angle), -reach * Math.cos(angle)].map((value) => Math.round(10 * value) / 10);
}

const path = (points) => `M${points.join("L")}`;
const label = ([x, y], text, anchor = "middle") => svgElement("text", { x, y: y + 4, "text-anchor": anchor }, text);

export function skyChart({ sun, moon, horizon_deg, tracks }, mount) {
  const taken = [];
  function beside([x, y], text) {
    if (taken.some(([otherX, otherY]) => Math.abs(x - otherX) < 110 && Math.abs(y - otherY) < 13)) return null;
    taken.push([x, y]);
    return label([Math.min(Math.max(x, -100), 100), y + 17], text);
  }
  const ring = (elevationOf) => `${path(horizon_deg.map((own, step) => place(5 * step, elevationOf(own))))}Z`;
  const passes = tracks.map((track, number) => {
    const points = track.azimuth_deg.map((azimuth, step) => place(azimuth, track.elevation_deg[step]));
    const text = `${timeOfDay(track.start).slice(0, 5)} ${nameOf(track).slice(0, 16)}`;
    return svgElement(
      "g",
      { class: track.state },
      svgElement("title", {}, text),
      svgElement("path", { class: "track", d: path(points) }),
      svgElement("circle", { class: "start", cx: points[0][0], cy: points[0][1], r: 3 }),
      number < LABELLED_TRACKS && beside(points[0], text),
    );
  });
  const bodies = Object.entries({ Sun: sun, Moon: moon }).filter(([, angles]) => angles[1] > 0);
  const aim = mount.elevation_deg > -1 && mount.azimuth_deg !== null && place(mount.azimuth_deg, mount.elevation_deg);
  return svgElement(
    "svg",
    { viewBox: "-170 -170 340 356", role: "img", "aria-label": `The sky, with the telescope and ${tracks.length} coming observations` },
    svgElement("path", { class: "blocked", d: ring(() => 0) + ring((own) => own) }),
    ...[0, 30, 60].map((elevation) => svgElement("circle", { class: "grid", r: (RADIUS * (90 - elevation)) / 90 })),
    ...[..."NESW"].map((letter, quarter) => label(place(90 * quarter, -6), letter)),
    ...passes,
    ...bodies.flatMap(([name, angles]) => {
      const [cx, cy] = place(...angles);
      return [svgElement("circle", { class: "body", cx, cy, r: 6 }), beside([cx, cy], name)];
    }),
    aim && svgElement("path", { class: "telescope", d: `M${aim}m-10 0h6m8 0h6m-10-10v6m0 8v6` }),
    label([0, 178], "+ the telescope · dots: where observations start"),
  );
}
