// Requests, and forms that make them.

export class Refusal extends Error {
  name = "Refusal";

  constructor(detail, field = null) {
    super(detail);
    this.field = field;
  }
}

export async function respond(method, route, { json, body, headers = {} } = {}) {
  if (json) [body, headers] = [JSON.stringify(json), { ...headers, "Content-Type": "application/json" }];
  const response = await fetch(`/api/v1/${route}`, { method, body, headers }).catch(() => null);
  if (!response) throw new Refusal("The observatory is not answering.");
  if (response.ok) return response;
  const { detail, field } = await response.json().catch(() => ({ detail: `The answer was ${response.status}.` }));
  throw new Refusal(detail, field);
}

export async function ask(method, route, parts) {
  const response = await respond(method, route, parts);
  return response.json().catch(() => Promise.reject(new Refusal("The answer was cut short.")));
}

export function get(route, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value !== null && value !== undefined);
  return ask("GET", given.length ? `${route}?${new URLSearchParams(given)}` : route);
}

// `send` takes the fields that are filled in, and returns what to say. A refusal is shown beside its field.
export function onSubmit(form, send) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const [outcome, button] = [form.querySelector(".outcome"), form.querySelector("button.primary")];
    if (button.ariaBusy === "true") return;
    for (const input of form.elements) input.ariaInvalid = null;
    [button.ariaBusy, outcome.className, outcome.textContent] = ["true", "outcome", "Sending…"];
    try {
      outcome.textContent = await send(Object.fromEntries([...new FormData(form)].filter(([, value]) => value !== "")));
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      [outcome.className, outcome.textContent] = ["outcome bad", error.message];
      const blamed = error.field && form.elements.namedItem(error.field);
      if (blamed) blamed.ariaInvalid = "true";
      blamed?.closest("details")?.setAttribute("open", "");
      blamed?.focus();
    } finally {
      button.ariaBusy = null;
    }
  });
}
