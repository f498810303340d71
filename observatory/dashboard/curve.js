// One object's light curve over a span: fetched once, and then grown from the event stream.

import { get } from "./api.js";
import { throttled } from "./dom.js";

// Video has too many points to draw for long, so its curve is a window that slides: this many seconds, and points.
export const VIDEO_WINDOW_S = 12;
const VIDEO_POINTS = 2500;

export class Curve {
  points = [];
  total = 0;
  isThinned = false;
  isLoaded = false;
  isSliding = false;
  #arrivals = [];

  constructor(id, span, most, onChange) {
    Object.assign(this, { id, span, most, onChange });
    this.load = throttled(() => this.#load(), 2000);
    this.load();
  }

  // The latest seconds of a video, of which the last known point is at `time`.
  static sliding(id, time, onChange) {
    const span = { since: new Date(Date.parse(time) - 1e3 * VIDEO_WINDOW_S).toISOString() };
    return Object.assign(new Curve(id, span, VIDEO_POINTS, onChange), { isSliding: true });
  }

  async #load() {
    this.#arrivals = [];
    const columns = await get(`objects/${this.id}/curve`, { ...this.span, points: this.most });
    this.points = columns.time.map((time, n) => ({
      ms: Date.parse(time),
      magnitude: columns.magnitude[n],
      sigma: columns.sigma_magnitude[n],
      isLimit: columns.upper_limit[n],
    }));
    // Those that came by the stream while this was on its way may or may not be in it.
    this.points.push(...this.#arrivals.filter(({ ms }) => ms > (this.points.at(-1)?.ms ?? 0)));
    Object.assign(this, { total: columns.total, isThinned: columns.thinned, isLoaded: true });
    this.onChange();
  }

  add({ norad_id, time, magnitude, sigma_magnitude, flags }) {
    const point = { ms: Date.parse(time), magnitude, sigma: sigma_magnitude, isLimit: flags.includes("upper-limit") };
    if (norad_id !== this.id || magnitude === null || point.ms < Date.parse(this.span.since) || point.ms > Date.parse(this.span.until)) return;
    if (this.isSliding) {
      const sinceMs = point.ms - 1e3 * VIDEO_WINDOW_S;
      while (this.points[0]?.ms < sinceMs) this.points.shift();
      this.span.since = new Date(sinceMs).toISOString();
    }
    if (point.ms < this.points.at(-1)?.ms || this.points.length > 1.5 * this.most) return this.load();
    this.#arrivals.push(point);
    if (this.#arrivals.length > this.most) this.#arrivals.shift();
    this.points.push(point);
    this.total++;
    this.onChange();
  }
}
