// The latest frame, with its detections.

import { byId, element, show, svgElement, throttled } from "./dom.js";
import { known } from "./live.js";
import { timeOfDay } from "./words.js";

// The server is making this frame's estimate just now, and many dashboards should not all ask at once.
const YIELD_MS = 250;
const SPREAD_MS = 400;

export const showFrame = throttled(async () => {
  if (!byId("frame").hidden) await new Promise((resolve) => setTimeout(resolve, YIELD_MS + SPREAD_MS * Math.random()));
  const { frame } = known;
  const [picture, overlay] = byId("frame").children;
  const source = `/api/v1/frames/${frame?.id}/preview.jpg`;
  if (!frame?.frame || picture.getAttribute("src") === source) return;
  // Loaded aside first, so that the marks are never drawn over the frame before.
  const loaded = element("img", { src: source, alt: picture.alt });
  if (!(await loaded.decode().then(() => true, () => false))) return;
  picture.replaceWith(loaded);
  const size = frame.width_px / 32;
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
    frame.video?.rate_hz && `video, ${frame.video.frames} frames at ${frame.video.rate_hz.toFixed(0)} a second`,
    frame.exposure_s && `${Number(frame.exposure_s.toPrecision(3))} s`,
    frame.rms_arcsec && `${frame.stars_matched} stars matched to ${frame.rms_arcsec.toFixed(2)}″`,
    frame.limiting_magnitude && `limit ${frame.limiting_magnitude.toFixed(1)} mag`,
    !frame.detections.length && "no satellite seen",
    ...frame.flags,
  ];
  show("frame-caption", facts.filter(Boolean).join(" · "));
}, 500);
