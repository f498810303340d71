// A time axis on which the long gaps between passes are closed up.

const GAP_MS = 300e3;
const GAP_SHARE = 0.04;
const ROUND_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 43200, 86400];

export class TimeAxis {
  // `times` are milliseconds, in order.
  constructor(times) {
    const gapMs = Math.max(GAP_MS, (times.at(-1) - times[0]) / 200 || 0);
    this.runs = [];
    for (const ms of times) {
      if (ms - this.runs.at(-1)?.last <= gapMs) this.runs.at(-1).last = ms;
      else this.runs.push({ first: ms, last: ms });
    }
    const filled = this.runs.reduce((sum, run) => sum + run.last - run.first, 0) || 1e3;
    this.gap = filled * Math.min(GAP_SHARE, 0.5 / this.runs.length);
    this.length = -this.gap;
    for (const run of this.runs) {
      run.place = this.length + this.gap;
      this.length = run.place + run.last - run.first;
    }
  }

  holds = (ms) => ms >= this.runs[0]?.first - 1 && ms <= this.runs.at(-1).last + 1;

  // A time within a gap is put in its middle.
  place = (ms) => {
    const run = this.runs.findLast(({ first }) => first <= ms + 1) ?? this.runs[0];
    return run.place + Math.min(ms - run.first, run.last - run.first + this.gap / 2);
  };

  time(place) {
    const run = this.runs.findLast((own) => own.place <= place) ?? this.runs[0];
    return new Date(Math.min(run.first + place - run.place, run.last + 1)).toISOString();
  }

  layout(widthPx) {
    const spacing = this.length / Math.max(widthPx / 110, 2);
    const stepMs = 1e3 * (ROUND_STEPS_S.find((step) => 1e3 * step >= spacing) ?? spacing / 1e3);
    const isLong = this.runs.at(-1).last - this.runs[0].first > 20 * 3600e3;
    const ticks = [];
    for (const { first, last } of this.runs) {
      const candidates = this.runs.length > 1 ? [first] : [];
      for (let ms = Math.ceil(first / stepMs) * stepMs; ms <= last; ms += stepMs) candidates.push(ms);
      for (const ms of candidates) if (!ticks.length || this.place(ms) - this.place(ticks.at(-1)) > 0.75 * spacing) ticks.push(ms);
    }
    if (!ticks.length) ticks.push(this.runs[0].first);
    const text = (ms) => new Date(ms).toISOString().slice(...(isLong ? [5, 16] : [11, 19])).replace("T", " ");
    const margin = Math.max(0.015 * this.length, 500);
    return { tickvals: ticks.map(this.place), ticktext: ticks.map(text), tickangle: 0, range: [-margin, this.length + margin] };
  }

  get gaps() {
    return this.runs.length > 40 ? [] : this.runs.slice(1).map(({ place }) => [place - 0.85 * this.gap, place - 0.15 * this.gap]);
  }
}
