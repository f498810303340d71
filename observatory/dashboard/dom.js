// Text always goes in as text nodes, so that an object's name can never become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function svgElement(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export const quiet = (...children) => element("p", { className: "quiet" }, ...children);

export function table(headings, rows) {
  const row = (tag, cells, className = "") => element("tr", { className }, ...cells.map((cell) => element(tag, {}, cell)));
  const body = rows.map(({ cells, className }) => row("td", cells, className));
  return element("table", {}, element("thead", {}, row("th", headings)), element("tbody", {}, ...body));
}

// Redrawing an unchanged table would drop the keyboard focus and swallow clicks.
export function show(id, ...children) {
  const fresh = element("div", {}, ...children);
  if (fresh.innerHTML !== byId(id).innerHTML) byId(id).replaceChildren(...fresh.childNodes);
}

export const timeOfDay = (iso) => (iso ? iso.slice(11, 19) : "–");
export const nameOf = (thing) => thing.name ?? `Object ${thing.norad_id}`;
