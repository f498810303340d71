// Finding an object, seeing its passes, and submitting and following tasks.

import { ask, get, onSubmit } from "./api.js";
import { byId, element, quiet, show, table, throttled, whole } from "./dom.js";
import { on } from "./live.js";
import "./uploads.js";
import { dayAndTime, lengthOf, nameOf, objectLink, stateOf } from "./words.js";

const LISTED_TASKS = 200;
const OPEN_STATES = ["running", "scheduled", "waiting"];
const form = byId("submit");
const isShown = () => !byId("tasks").hidden;
const action = (text, value, onclick, className = "") => element("button", { className: `link ${className}`, value, onclick }, text);

// The same key is sent until a submission is answered or changed, so that trying again cannot make two tasks.
const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");
let key = newKey();
let tasks = new Map();
let chosenId = null;

const search = throttled(async () => {
  const q = byId("search").value.trim();
  const { objects, next } = await get("catalog", { q });
  const rows = objects.map((object) => ({
    cells: [
      action(nameOf(object), object.norad_id, ({ target }) => choose(target.value), "wrapping"),
      whole(`${object.norad_id}`),
      whole(`${Math.abs(object.elements.age_days).toFixed(0)} d${object.elements.stale ? ", stale" : ""}`),
    ],
  }));
  const none = q ? "No element set has that name or number. Upload one below." : "The catalogue is empty. Upload element sets below, as a TLE or OMM file.";
  show("found", rows.length ? table(["Name", "Number", "Elements' age"], rows) : quiet(none), next !== null && quiet("There are more; type to narrow them."));
}, 200);

async function choose(id) {
  chosenId = id;
  for (const input of document.querySelectorAll("#tasks [name=norad_id]")) input.value = id;
  key = newKey();
  show("passes", quiet("Searching…"));
  const answers = await Promise.all([get(`objects/${id}`), get(`objects/${id}/passes`, { hours: 72 })]).catch((error) => error);
  if (id !== chosenId) return;
  if (answers instanceof Error) return show("passes", quiet(answers.message));
  const [object, { passes, reason }] = answers;
  const use = ({ target }) => {
    [form.elements.not_before.value, form.elements.not_after.value] = target.value.split(" ");
    key = newKey();
    form.querySelector("button").focus();
  };
  const rows = passes.map((pass) => ({
    cells: [whole(dayAndTime(pass.start)), lengthOf(pass), `${pass.max_elevation_deg.toFixed(0)}°${pass.site ? ` at ${pass.site}` : ""}`, action("Use", `${pass.start} ${pass.end}`, use, "operator")],
  }));
  show("chosen", `Next passes of ${nameOf(object)}`);
  show("passes", rows.length ? table(["Start, UTC", "Length", "Highest", ""], rows) : quiet(`None in three days: ${reason}.`));
}

async function cancel({ target }) {
  try {
    note(await ask("DELETE", `tasks/${target.value}`));
  } catch (error) {
    target.textContent = error.message;
  }
}

const showTasks = throttled(() => {
  const rank = (task) => (OPEN_STATES.includes(task.state) ? 0 : 1);
  const ordered = [...tasks.values()].sort((a, b) => rank(a) - rank(b) || b.id - a.id).slice(0, LISTED_TASKS);
  const rows = ordered.map((task) => ({
    className: task.state,
    cells: [
      `${task.id}`,
      objectLink(task),
      `${task.priority}`,
      whole(dayAndTime(task.start)),
      task.frames ? `${task.measurements} / ${task.frames}` : "–",
      stateOf(task),
      OPEN_STATES.includes(task.state) && action("Cancel", task.id, cancel, "operator"),
    ],
  }));
  const headings = ["Task?", "Object", "Priority?", "Start, UTC", "Seen / frames?", "State", ""];
  show("task-list", rows.length ? table(headings, rows) : quiet("No tasks yet. Find an object above, and submit one."));
}, 200);

function note(task) {
  tasks.set(task.id, task);
  if (isShown()) showTasks();
}

const fetchTasks = throttled(async () => {
  const pages = await Promise.all([undefined, ...OPEN_STATES].map((state) => get("tasks", { state, newest_first: true, limit: LISTED_TASKS })));
  tasks = new Map(pages.flatMap((page) => page.tasks).map((task) => [task.id, task]));
  showTasks();
}, 1000);

const fetchRunning = throttled(async () => (await get("tasks", { state: "running" })).tasks.forEach((task) => tasks.get(task.id)?.state === "running" && note(task)), 2000);

export function enter(id) {
  search();
  fetchTasks();
  if (id) choose(id);
  else if (!chosenId) show("passes", quiet("Choose an object to see when it can be observed."));
}

onSubmit(form, async (fields) => {
  for (const name of Object.keys(fields)) if (form.elements[name].type === "number") fields[name] = Number(fields[name]);
  if (/,|^\d+$/.test(fields.group ?? "")) fields.group = fields.group.split(",");
  const task = await ask("POST", "tasks", { json: fields, headers: { "Idempotency-Key": key } });
  key = newKey();
  if (!tasks.has(task.id)) note(task);
  return `Task ${task.id} is ${stateOf(task)}${task.start ? `, for ${dayAndTime(task.start)} UTC` : ""}.`;
});
form.addEventListener("input", () => (key = newKey()));
byId("search").addEventListener("input", search);
on("task", (task) => isShown() && note(task));
on("frames", () => isShown() && fetchRunning());
on("open", () => isShown() && enter());
on("catalog", () => isShown() && search());
