// Signing in, and choosing the page.

import { ask, get, onSubmit, respond } from "./api.js";
import { byId } from "./dom.js";
import "./header.js";
import { known, listen, on, tell } from "./live.js";
import * as object from "./object.js";
import * as objects from "./objects.js";
import { loadPlotly } from "./plots.js";
import * as api from "./reference.js";
import * as tasks from "./tasks.js";
import * as tonight from "./tonight.js";

const PAGES = { tonight, objects, object, tasks, api };
let role = "operator";

function route() {
  const [, first, argument] = location.hash.split("/");
  const section = Object.hasOwn(PAGES, first) && first !== "object" ? first : "tonight";
  const name = role === null ? "sign-in" : section === "objects" && argument ? "object" : section;
  for (const page of document.querySelectorAll("main")) page.hidden = page.id !== name;
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#/${section}` ? "page" : null;
  document.title = `${section === "api" ? "API" : section[0].toUpperCase() + section.slice(1)} · Ravenwatch`;
  PAGES[name]?.enter(argument);
  return name;
}

function admit(access) {
  const isChanged = access.role !== role;
  role = access.role;
  document.body.classList.toggle("reader", role !== "operator");
  byId("sign-out").hidden = !(access.needs_token && role);
  if (role) listen();
  if (isChanged) route();
}

// If it cannot be asked, the stream's own failure says so.
const checkAccess = () => get("session").then(admit, listen);

onSubmit(byId("sign-in").querySelector("form"), async (fields) => {
  await ask("POST", "session", { json: fields });
  location.reload();
  return "";
});
byId("sign-out").addEventListener("click", () => respond("DELETE", "session").finally(() => location.reload()));
addEventListener("hashchange", () => {
  byId(route()).focus({ preventScroll: true });
  scrollTo(0, 0);
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input, select")) return;
  event.preventDefault();
  history.pushState(null, "", "#/tasks");
  route();
  byId("search").focus();
});
addEventListener("visibilitychange", () => document.hidden || !known.status || tell("shown"));
on("retry", checkAccess);

await checkAccess();
if (role) route();
setTimeout(loadPlotly, 500);
