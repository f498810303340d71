// Every object that was tasked or measured.

import { byId, link, quiet, show, table, throttled, whole } from "./dom.js";
import { known, on } from "./live.js";
import { dayAndTime, nameOf, objectLink, verdict } from "./words.js";

const MOST_ROWS = 300;

export function objectTable(objects) {
  if (!objects.length) return quiet("No object has been tasked or measured. ", link("#/tasks", "Submit a task, or upload measurements"), ".");
  const rows = objects.map((object) => ({
    cells: [objectLink(object), verdict(object), whole(object.measurements.toLocaleString("en")), whole(dayAndTime(object.time))],
  }));
  return table(["Object", "Verdict", "Points?", "Last seen?"], rows);
}

export const enter = throttled(() => {
  if (byId("objects").hidden) return;
  const wanted = byId("object-filter").value.trim().toLowerCase();
  const matches = [...known.objects.values()].filter((own) => `${nameOf(own)} ${own.norad_id} ${own.mode}`.toLowerCase().includes(wanted));
  const more = matches.length > MOST_ROWS && quiet(`And ${matches.length - MOST_ROWS} more; use the filter.`);
  show("object-list", matches.length || !wanted ? objectTable(matches.slice(0, MOST_ROWS)) : quiet("None has that name, number or mode."), more);
}, 200);

on("objects", enter);
byId("object-filter").addEventListener("input", enter);
