// One object's light curve over a span: fetched once, and then grown from the event stream.

import { get } from "./api.js";
import { throttled } from "./dom.js";

export class Curve {
  points = [];
  total = 0;
  isThinned = false;
  isLoaded = false;
  #arrivals = [];

  constructor(id, span, most, onChange) {
    Object.assign(this, { id, span, most, onChange });
    this.load = throttled(() => this.#load(), 2000);
    this.load();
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
    if (point.ms < this.points.at(-1)?.ms || this.points.length > 1.5 * this.most) return this.load();
    this.#arrivals.push(point);
    this.points.push(point);
    this.total++;
    this.onChange();
  }
}
