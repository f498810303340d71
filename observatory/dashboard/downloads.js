// An object's exports. They are fetched first, so that a refusal is explained and not saved as the file.

import { respond } from "./api.js";
import { byId, element, quiet, show } from "./dom.js";

async function download({ target }) {
  const outcome = byId("download-outcome");
  [target.disabled, outcome.className, outcome.textContent] = [true, "outcome", "Working…"];
  try {
    const response = await respond("GET", target.value);
    const href = URL.createObjectURL(await response.blob());
    element("a", { href, download: /filename="(.*)"/.exec(response.headers.get("Content-Disposition"))[1] }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60e3);
    outcome.textContent = "";
  } catch (error) {
    [outcome.className, outcome.textContent] = ["outcome bad", error.message];
  }
  target.disabled = false;
}

export function showDownloads({ norad_id, measurements, orbit, attitude, model, signature }, span) {
  const groups = [
    ["Measurements", "csv", "tdm", orbit?.used && "iod"],
    orbit?.used && ["Fitted orbit", "oem", "omm", "tle"],
    attitude && (model || attitude.held) && ["Attitude", "aem"],
  ];
  const button = (format) =>
    element("button", { value: `objects/${norad_id}/export?${new URLSearchParams({ format, ...span })}`, onclick: download }, format.toUpperCase());
  const rows = groups.filter(Boolean).map(([name, ...formats]) => element("div", { className: "choices" }, element("h3", {}, name), ...formats.filter(Boolean).map(button)));
  if (signature) {
    const saved = element("a", { href: `/api/v1/objects/${norad_id}/signature`, download: `${norad_id}-signature.json` }, "JSON");
    rows.push(element("div", { className: "choices" }, element("h3", {}, "Signature, of all its passes"), saved));
  }
  show("downloads", ...(measurements ? [quiet("Each covers the time shown in the light curve."), ...rows] : [quiet("There is nothing to download yet.")]));
}
