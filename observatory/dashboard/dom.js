// Text always goes in as text nodes, so that an object's name can never become markup.

export const byId = (id) => document.getElementById(id);
export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

export function svgElement(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter(Boolean));
  return made;
}

export const quiet = (...children) => element("p", { className: "quiet" }, ...children);
export const link = (href, ...children) => element("a", { href }, ...children);
export const whole = (text) => element("span", { className: "whole" }, text);

// A heading that ends in "?" marks a column which a phone leaves out.
export function table(headings, rows) {
  const classOf = (column) => (headings[column].endsWith("?") ? "optional" : "");
  const row = (tag, cells, className = "") =>
    element("tr", { className }, ...cells.map((cell, column) => element(tag, { className: classOf(column) }, cell)));
  const head = row("th", headings.map((heading) => heading.replace(/\?$/, "")));
  const body = rows.map(({ cells, className }) => row("td", cells, className));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...body));
}

// Only what differs is replaced, since redrawing a control would drop the keyboard focus and swallow a click.
// So a control's handler may depend only on what its markup shows, such as its value.
export function show(id, ...children) {
  patch(byId(id), element("div", {}, ...children));
}

function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, index) => {
    const present = old.childNodes[index];
    if (!present) old.append(node);
    else if (present.cloneNode().isEqualNode(node.cloneNode())) patch(present, node);
    else present.replaceWith(node);
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

// Runs at once if it can, and otherwise once more after the pause. Runs never overlap.
export function throttled(work, pauseMs) {
  let isBusy = false;
  let isWanted = false;
  return async () => {
    isWanted = true;
    if (isBusy) return;
    isBusy = true;
    try {
      while (isWanted) {
        isWanted = false;
        await work();
        await new Promise((resolve) => setTimeout(resolve, pauseMs));
      }
    } catch (error) {
      // What a lost connection leaves undone is fetched again when it returns.
      if (error.name !== "Refusal") throw error;
    } finally {
      isBusy = false;
    }
  };
}
