// Estimates and times, in plain words.

import { link, whole } from "./dom.js";

export const timeOfDay = (iso) => (iso ? iso.slice(11, 19) : "–");
export const dayAndTime = (iso) => (iso ? `${iso.slice(5, 10)} ${iso.slice(11, 19)}` : "–");
export const nameOf = (thing) => thing.name ?? (thing.norad_id === null ? "Survey" : `Object ${thing.norad_id}`);
export const objectLink = (thing) => (thing.norad_id === null ? nameOf(thing) : link(`#/objects/${thing.norad_id}`, nameOf(thing)));
export const percent = (chance) => (chance > 0.999 ? ">99.9%" : chance < 0.001 ? "<0.1%" : `${(100 * chance).toFixed(1)}%`);
export const distance = (km) => (km < 0.9995 ? `${Math.round(1000 * km)} m` : `${km.toFixed(1)} km`);
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
export const stateOf = ({ state, sites, reason }) => `${state}${sites?.length ? ` at ${sites.join(", ")}` : ""}${reason ? `: ${reason}` : ""}`;

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export const lengthOf = ({ start, end }) => whole(start ? duration((Date.parse(end) - Date.parse(start)) / 1000) : "–");

export function withError(value, sigma) {
  const decimals = Math.min(Math.max(Math.ceil(-Math.log10(sigma)), 0), 5);
  return `${value.toFixed(decimals)} ± ${sigma.toFixed(decimals)}`;
}

export function verdict({ mode, modes, measurements, time, period_s, sigma_period_s, attitude_law, signature }) {
  if (!measurements) return "Not measured yet.";
  if (!time) return "Its measurements are being worked through.";
  const [first, second] = modes;
  const hasLaw = signature && attitude_law !== "undetermined";
  if (signature && mode === "steady" && !hasLaw) return `Steady, with no sign of rotation. ${signature.verdict}`;
  if (signature && ["steady", "undetermined"].includes(mode) && (hasLaw || !second)) return signature.verdict;
  if (mode === "steady") return "Steady, with no sign of rotation.";
  if (mode === "unexplained") return `Fits none of its model's modes (${percent(first.probability)} sure).`;
  if (mode === "rotating" && period_s === null) return "Tumbling, by its fitted attitude; its light curve has not yet repeated.";
  if (mode === "rotating") return `Rotating: it repeats every ${withError(period_s, sigma_period_s)} s.`;
  if (mode !== "undetermined") return `Pointing in the mode “${mode}” (${percent(first.probability)} sure).`;
  if (!second || measurements < 10) return "Undetermined so far: it needs a longer or clearer light curve.";
  return `Undetermined so far: “${first.name}” has ${percent(first.probability)} and “${second.name}” ${percent(second.probability)}.`;
}

export function burnText({ time, sigma_time_s, delta_v_m_s, sigma_delta_v_m_s }) {
  return `Burn of ${withError(delta_v_m_s, sigma_delta_v_m_s)} m/s at ${dayAndTime(time)} ± ${duration(sigma_time_s)}.`;
}
