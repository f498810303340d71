// Files go up byte for byte, so that the server can tell their encoding.

import { ask, onSubmit } from "./api.js";
import { byId } from "./dom.js";
import { count } from "./words.js";

const form = byId("upload");

const SENDERS = {
  async catalog(body) {
    const { objects, added, rejected } = await ask("POST", "catalog", { body });
    const faults = rejected.length ? ` ${rejected.length} could not be used; line ${rejected[0].line}: ${rejected[0].reason}.` : "";
    return `Read ${count(objects, "object")}, with ${count(added, "new element set")}.${faults}`;
  },
  async model(body, id) {
    return `Object ${id} now has the model “${(await ask("PUT", `objects/${encodeURIComponent(id)}/model`, { body })).name}”.`;
  },
  async measurements(body, id) {
    const { added, repeated } = await ask("POST", id ? `measurements?norad_id=${encodeURIComponent(id)}` : "measurements", { body });
    return `Added ${count(added, "measurement")}${repeated ? `; ${repeated} were here already` : ""}.`;
  },
};

form.elements.kind.addEventListener("change", ({ target: { value } }) => {
  byId("upload-object").hidden = value === "catalog";
  Object.assign(form.elements.norad_id, { required: value === "model", placeholder: value === "model" ? "" : "if the file names none" });
});
onSubmit(form, ({ kind, file, norad_id }) => SENDERS[kind](file, norad_id));
