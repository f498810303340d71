// The API's manual, drawn from its own OpenAPI description.

import { get } from "./api.js";
import { element, quiet, show, table, whole } from "./dom.js";

const code = (text) => element("code", {}, text);
const prose = (text = "") => element("p", {}, ...text.split("`").map((part, n) => (n % 2 ? code(part) : part)));

export async function enter() {
  const description = await get("openapi.json").catch((error) => error);
  if (description instanceof Error) return show("routes", quiet(description.message));
  const resolved = (schema) => (schema.$ref ? description.components.schemas[schema.$ref.split("/").at(-1)] : schema);

  function kindOf(given) {
    const schema = resolved(given);
    if (schema.anyOf) return schema.anyOf.map(kindOf).join(" or ");
    if (schema.enum) return schema.enum.join(" | ");
    return schema.type === "array" ? `list of ${kindOf(schema.items ?? {})}` : (schema.type ?? "any");
  }

  function row(name, schema, isRequired, text = schema.description) {
    const notes = [isRequired && "Required.", schema.default !== undefined && schema.default !== null && `By default ${JSON.stringify(schema.default)}.`, text];
    return { cells: [whole(code(name)), kindOf(schema), prose(notes.filter(Boolean).join(" "))] };
  }

  // The fields of nested records follow their parent's name, two levels down at most.
  function fields(given, prefix = "", isSent = false) {
    const schema = resolved(given.anyOf?.[0] ?? given);
    return Object.entries(schema.properties ?? {}).flatMap(([name, own]) => {
      const inner = own.items?.$ref ? [own.items, `${prefix}${name}[].`] : own.$ref && [own, `${prefix}${name}.`];
      const below = inner && !prefix ? fields(...inner) : [];
      return below.length ? below : [row(prefix + name, own, isSent && schema.required?.includes(name))];
    });
  }

  function entry(path, method, { description: text, parameters = [], requestBody, responses }) {
    const [sent, [status, answer]] = [requestBody?.content["application/json"]?.schema, Object.entries(responses)[0]];
    const answered = answer.content?.["application/json"]?.schema;
    const part = (heading, rows) => rows?.length > 0 && element("div", { className: "scroll" }, table([heading, "Type", ""], rows));
    const payload = sent ? " -H 'Content-Type: application/json' -d '{…}'" : requestBody ? " --data-binary @FILE" : "";
    return element(
      "details",
      {},
      element("summary", {}, code(`${method.toUpperCase()} ${path}`)),
      prose(text),
      element("p", {}, code(`curl${method === "get" ? "" : ` -X ${method.toUpperCase()}`}${payload} ${location.origin}${path}`)),
      part("Parameter", parameters.map((own) => row(own.in === "header" ? `${own.name} (header)` : own.name, own.schema, own.required, own.description))),
      part("Body", sent && fields(sent, "", true)),
      part(`Answer ${status}`, answered && fields(answered)),
    );
  }

  const operations = Object.entries(description.paths).flatMap(([path, methods]) => Object.entries(methods).map((pair) => [path, ...pair]));
  const tags = [...new Set(operations.map(([, , operation]) => operation.tags[0]))];
  show("routes", ...tags.flatMap((tag) => [element("h3", {}, tag), ...operations.filter(([, , own]) => own.tags[0] === tag).map((own) => entry(...own))]));
}
