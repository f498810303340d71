// What the observatory last said, kept up to date by its event stream. Everything is fetched afresh whenever the
// stream opens, so a drop or a restart needs no special case.

import { get } from "./api.js";
import { throttled } from "./dom.js";

const TOPICS = ["status", "safety", "night", "task", "frame", "measurement", "estimate", "alert", "catalog", "model"];
const SILENCE_MS = 4000;
const RETRY_MS = 3000;

export const known = { status: null, objects: new Map(), schedule: null, frame: null, filmed: new Map(), alerts: [], heardAt: null, isStale: false };
const listeners = new Map();
let stream = null;
let openedAt = 0;

// Whether an object's latest points are from video. A whole frame now and then does not end that.
export const isFilmed = ({ norad_id, time, period_s }) => (period_s && period_s < 3) || Date.parse(time) - known.filmed.get(norad_id) < 30e3;

export function on(topics, listener) {
  for (const topic of topics.split(" ")) listeners.set(topic, [...(listeners.get(topic) ?? []), listener]);
}

export function tell(topic, data) {
  for (const listener of listeners.get(topic) ?? []) listener(data);
}

function fetcher(topic, pauseMs, fetchIt) {
  return throttled(async () => {
    await fetchIt();
    tell(topic);
  }, pauseMs);
}

const fetchObjects = fetcher("objects", 2000, async () => {
  const fetched = (await get("objects")).objects;
  // An estimate that came by the stream meanwhile may be the newer.
  const newer = (object, held) => (held?.time > object.time ? { ...held, name: object.name, elements: object.elements } : object);
  known.objects = new Map(fetched.map((object) => [object.norad_id, newer(object, known.objects.get(object.norad_id))]));
});
const fetchSchedule = fetcher("schedule", 1000, async () => (known.schedule = await get("schedule")));
const fetchAlerts = fetcher("alerts", 1000, async () => (known.alerts = (await get("alerts")).alerts));
const fetchFrame = fetcher("frames", 1000, async () => (known.frame = await get("frames/latest")));

on("status", (status) => (known.status = status));
on("safety", (safety) => known.status && (known.status.safety = safety));
on("night", (night) => known.status && Object.assign(known.status.night, night));
on("open task night", fetchSchedule);
on("open catalog", fetchObjects);
on("open alert", fetchAlerts);
on("open", fetchFrame);
on("task", ({ norad_id }) => norad_id === null || known.objects.has(norad_id) || fetchObjects());
on("frame", (frame) => {
  if (frame.state !== "reduced") return;
  known.frame = frame;
  if (frame.video?.points && frame.detections.length) known.filmed.set(frame.detections[0].norad_id, Date.parse(frame.time));
  tell("frames");
});
on("measurement", ({ norad_id }) => known.objects.has(norad_id) && known.objects.get(norad_id).measurements++);
on("estimate", (estimate) => {
  const held = known.objects.get(estimate.norad_id);
  if (!held) return fetchObjects();
  Object.assign(held, estimate, { measurements: Math.max(held.measurements, estimate.measurements) });
  tell("objects");
});

function open() {
  const isFirst = !stream;
  stream?.close();
  [stream, openedAt] = [new EventSource(`/api/v1/events?topics=${TOPICS}`), Date.now()];
  stream.addEventListener("open", () => (tell("open"), isFirst || tell("reopen")));
  for (const topic of TOPICS) {
    stream.addEventListener(topic, (event) => {
      known.heardAt = Date.now();
      tell(topic, JSON.parse(event.data));
    });
  }
  // The browser's own retry would replay all that was missed, which after a night asleep is far too much.
  stream.addEventListener("error", () => stream.close());
}

function watch() {
  const isStale = stream.readyState === EventSource.CLOSED || Date.now() - (known.heardAt ?? openedAt) > SILENCE_MS;
  if (isStale || known.isStale) {
    known.isStale = isStale;
    tell("staleness");
  }
  if (isStale && Date.now() - openedAt > RETRY_MS * (stream.readyState === EventSource.CLOSED ? 1 : 4)) {
    tell("retry");
    open();
  }
}

export function listen() {
  if (stream) return;
  open();
  setInterval(watch, 500);
}
