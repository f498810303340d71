// Events say that something changed; the routes say what it now is. So a reconnection needs no special case.

import { byId, element, nameOf } from "./dom.js";
import { showFrame, showSchedule, showStatus } from "./night.js";
import { showObject, showObjects } from "./object.js";

const TOPICS = ["task", "night", "safety", "alarm", "frame", "measurement", "estimate", "catalog"];
const SHORTEST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 1500;

let selectedId = null;
let curve = { id: null, points: [] };
let hasNews = true;
let wake = () => {};

async function get(route) {
  const response = await fetch(`/api/v1/${route}`);
  if (!response.ok) throw new Error(`${route}: ${response.status}`);
  return response.json();
}

function news() {
  hasNews = true;
  wake();
}

function objectButton(thing) {
  const choose = () => {
    selectedId = thing.norad_id;
    byId("follow").checked = false;
    news();
  };
  return element("button", { onclick: choose, value: thing.norad_id }, nameOf(thing));
}

async function extendCurve(id) {
  if (curve.id !== id) curve = { id, points: [] };
  for (let more = id !== null; more; ) {
    const page = await get(`objects/${id}/measurements?after=${curve.points.at(-1)?.sequence ?? 0}`);
    curve.points.push(...page.measurements);
    more = page.next !== null;
  }
}

async function refresh() {
  const [{ objects }, schedule, frame] = await Promise.all(["objects", "schedule", "frames/latest"].map(get));
  if (byId("follow").checked || selectedId === null) {
    const measured = objects.filter((object) => object.time).sort((a, b) => a.time.localeCompare(b.time));
    selectedId = (measured.at(-1) ?? objects[0])?.norad_id ?? null;
  }
  const id = selectedId;
  await Promise.all([extendCurve(id), showFrame(frame)]);
  showSchedule(schedule, objectButton);
  showObjects(objects, id, objectButton);
  showObject(objects.find((object) => object.norad_id === id), curve.points);
  return objects;
}

let events = null;

function listen() {
  events = new EventSource("/api/v1/events");
  for (const topic of [...TOPICS, "open"]) events.addEventListener(topic, news);
}

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
byId("follow").addEventListener("change", news);
for (const route of ["stop", "resume"]) {
  byId(route).addEventListener("click", () => fetch(`/api/v1/${route}`, { method: "POST" }).then(news, news));
}

for (let objects = []; ; ) {
  // A browser gives up on a stream for good if a reconnection is answered with an error.
  if (!events || events.readyState === EventSource.CLOSED) listen();
  try {
    if (hasNews) {
      hasNews = false;
      objects = await refresh();
    }
    showStatus(await get("status"), objects);
    byId("offline").hidden = true;
  } catch (error) {
    console.warn(error);
    hasNews = true;
    byId("offline").hidden = false;
    await pause(LONGEST_PAUSE_MS);
  }
  await pause(SHORTEST_PAUSE_MS);
  if (!hasNews) await Promise.race([pause(LONGEST_PAUSE_MS), new Promise((resolve) => (wake = resolve))]);
}
