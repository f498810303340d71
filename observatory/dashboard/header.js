// What every page shows: whether the site is safe, what it is doing, and whether that is still known.

import { ask } from "./api.js";
import { byId, element, show } from "./dom.js";
import { known, on, tell } from "./live.js";
import { duration, nameOf, timeOfDay } from "./words.js";

function showState() {
  if (!known.status) return;
  const { time, night, safety, alarms, network } = known.status;
  const busy = network?.sites?.filter((site) => site.state === "observing").length;
  const activities = {
    observing: `Observing ${nameOf(known.objects.get(night.norad_id) ?? night)}${busy > 1 ? `; ${busy} sites are at work` : ""}`,
    idle: "Open, waiting for the next task",
    closed: "Closed",
    opening: "Opening",
    calibrating: "Focusing and calibrating",
    closing: "Parking and closing",
  };
  const reasons = [...safety.reasons, night.fault].filter(Boolean).join(", ");
  const word = known.isStale ? "? Unknown" : alarms.length ? "⚠ Alarm" : safety.safe ? "✓ Safe" : night.state === "closed" ? "■ Shut" : "⚠ Unsafe";
  byId("state").hidden = false;
  byId("safety").className = /^[?⚠]/.test(word) ? "unsafe" : "";
  show("safety", word);
  show("activity", activities[night.state] ?? night.state, reasons && `: ${reasons}`);
  show("clock", element("span", { className: "date" }, `${time.slice(0, 10)} `), `${timeOfDay(time)} UTC`);
  show("alarms", ...alarms.map(({ since, message }) => element("li", {}, `Alarm since ${timeOfDay(since)} UTC: ${message}`)));
  const [shown, hidden] = (safety.stopped ? ["resume", "stop"] : ["stop", "resume"]).map(byId);
  [shown.hidden, hidden.hidden] = [false, true];
}

function showStaleness() {
  const age = known.heardAt ? ` What you see is ${duration((Date.now() - known.heardAt) / 1000)} old.` : "";
  document.body.classList.toggle("stale", known.isStale);
  byId("offline").hidden = !known.isStale;
  show("offline", `The observatory is not answering.${age} Trying again…`);
}

for (const route of ["stop", "resume"]) {
  byId(route).addEventListener("click", async () => {
    byId("trouble").hidden = true;
    try {
      tell("safety", await ask("POST", route));
    } catch (error) {
      show("trouble", `The ${route} did not get through. ${error.message}`);
      byId("trouble").hidden = false;
    }
  });
}

function showTheme() {
  byId("theme").ariaPressed = `${document.documentElement.dataset.theme === "red"}`;
}

byId("theme").addEventListener("click", () => {
  const { dataset } = document.documentElement;
  dataset.theme = dataset.theme === "red" ? "dark" : "red";
  showTheme();
  tell("redraw");
  localStorage.setItem("theme", dataset.theme);
});

addEventListener("resize", () => tell("redraw"));
showTheme();
on("status safety night staleness", showState);
on("staleness", showStaleness);
