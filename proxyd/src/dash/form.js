// Forms: short ones from a list of fields, and whole ones from an operation's schema.

import { make, messageOf } from "./kit.js";

/** @typedef {import("./kit.js").Row} Row */
/** @typedef {{label: string, name: string, type?: string, hint?: string, options?: string[], optional?: boolean, list?: HTMLElement}} Field */
/**
 * A part of a form. It reads as undefined while it is empty.
 * @typedef {{element: HTMLElement, read: () => any}} Control
 */

const KINDS = ["boolean", "string", "array", "integer", "object"];
let lastId = 0;

/** @param {string} className @param {HTMLElement[]} parts @param {string} label @param {() => Promise<unknown>} submit */
function submitting(className, parts, label, submit) {
  const error = make("p", { className: "error", role: "alert" });
  const ending = make("div", { className: "ending" }, make("button", { className: "primary" }, label), error);
  const element = /** @type {HTMLFormElement} */ (make("form", { className }, ...parts, ending));
  let isBusy = false;
  element.onsubmit = async (event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    error.textContent = "";
    try {
      await submit();
      element.reset();
    } catch (failure) {
      error.textContent = messageOf(failure);
      error.scrollIntoView({ block: "nearest" });
    }
    isBusy = false;
  };
  return element;
}

/** @param {Field[]} fields @param {string} label @param {(values: Row) => Promise<unknown>} submit Is given what was filled in. */
export function form(fields, label, submit) {
  const inputs = fields.map(({ name, type = "text", hint = "", options, optional, list }) => {
    const autocomplete = type === "password" ? "new-password" : "off";
    const input = options
      ? make("select", { name }, ...options.map((option) => make("option", {}, option)))
      : make("input", { name, type, placeholder: hint, autocomplete, spellcheck: false, required: !optional && type !== "checkbox" });
    if (list) input.setAttribute("list", list.id);
    return /** @type {HTMLInputElement} */ (input);
  });
  const labels = fields.map((field, index) =>
    field.type === "checkbox" ? make("label", { className: "check" }, inputs[index], field.label) : make("label", {}, field.label, inputs[index]),
  );
  return submitting("fields", labels, label, () => {
    const values = inputs.map((input) => [input.name, input.type === "checkbox" ? input.checked : input.value]);
    return submit(Object.fromEntries(values.filter(([, value]) => value !== "")));
  });
}

/**
 * A form with every field of `schema`. Those named in `first` are in sight, and the rest are one click away.
 * @param {Row} schema @param {Row} values @param {string[]} first @param {string} label @param {(values: Row) => Promise<unknown>} submit
 */
export function schemaForm(schema, values, first, label, submit) {
  const controls = controlsOf(schema, values, "");
  const rest = [...controls.keys()].filter((name) => !first.includes(name));
  const grid = (/** @type {string[]} */ names) => make("div", { className: "grid" }, ...names.map((name) => controls.get(name)?.element));
  const inUse = rest.filter((name) => name in values).length;
  const more = make("details", {}, make("summary", {}, inUse ? `More settings (${inUse} in use)` : "More settings"), grid(rest));
  // A browser cannot point at a wrong field that is folded away.
  more.addEventListener("invalid", () => more.setAttribute("open", ""), true);
  return submitting("stack", [grid(first), more], label, async () => submit(readAll(controls) ?? {}));
}

/** @param {Row} schema @param {Row} values @param {string} prefix */
function controlsOf(schema, values, prefix) {
  /** @type {Map<string, Control>} */
  const controls = new Map();
  // Fields of one kind stand together, and so are of one height in their rows.
  const fields = Object.entries(schema.properties).sort(([, one], [, other]) => rankOf(one) - rankOf(other));
  for (const [name, field] of fields) {
    const isRequired = !prefix && schema.required?.includes(name);
    controls.set(name, control(prefix + name, field.title ?? inWords(name), field, values[name], isRequired));
  }
  return controls;
}

/** @param {Map<string, Control>} controls */
function readAll(controls) {
  const filled = [...controls].map(([name, { read }]) => [name, read()]).filter(([, value]) => value !== undefined);
  return filled.length ? Object.fromEntries(filled) : undefined;
}

/** @param {string} name */
const inWords = (name) => (name[0].toUpperCase() + name.slice(1).replaceAll("_", " ")).replace(/\burl\b/i, "URL");
/** @param {Row} field @returns {string} */
const typeOf = (field) => [field.type].flat()[0];
/** @param {Row} field */
const rankOf = (field) => (field.properties ? KINDS.length : KINDS.indexOf(typeOf(field)));

/** @param {string} name @param {string} label @param {Row} field @param {any} value @param {boolean} required @returns {Control} */
function control(name, label, field, value, required) {
  const help = field.description && make("small", { id: `help-${++lastId}` }, field.description.replaceAll("`", ""));
  if (field.properties) {
    const controls = controlsOf(field, value ?? {}, `${name}.`);
    const grid = make("div", { className: "grid" }, ...[...controls.values()].map(({ element }) => element));
    return { element: make("fieldset", {}, make("legend", {}, label), help, grid), read: () => readAll(controls) };
  }
  const { tag = "input", properties, options = [], parse } = editorOf(field, value);
  const common = { name, required, autocomplete: "off", spellcheck: false, placeholder: [field.examples?.[0] ?? ""].flat().join(", ") };
  const input = /** @type {HTMLInputElement} */ (make(tag, common, ...options.map((option) => make("option", {}, option))));
  Object.assign(input, properties);
  if (help) input.setAttribute("aria-describedby", help.id);
  const labelled = input.type === "checkbox" ? make("label", { className: "check" }, input, label) : make("label", {}, label, input);
  const read = () => (input.type === "checkbox" || input.value.trim() ? parse(input) : undefined);
  return { element: make("div", { className: "field" }, labelled, help), read };
}

/**
 * How a value of some type is shown, and read back. A type that is not known here is edited as JSON.
 * @param {Row} field @param {any} value
 * @returns {{tag?: string, properties: Row, options?: string[], parse: (input: HTMLInputElement) => any}}
 */
function editorOf(field, value) {
  const type = typeOf(field);
  if (field.enum) return { tag: "select", options: field.enum, properties: { value: value ?? field.enum[0] }, parse: (input) => input.value };
  if (type === "string") return { properties: { value: value ?? "" }, parse: (input) => input.value };
  if (type === "boolean") {
    const usual = field.default ?? false;
    return { properties: { type: "checkbox", checked: value ?? usual }, parse: ({ checked }) => (checked === usual ? undefined : checked) };
  }
  if (type === "integer") {
    const properties = { type: "number", min: field.minimum ?? "", value: value ?? "" };
    return { properties, parse: (input) => input.valueAsNumber };
  }
  if (type === "array" && field.items?.type === "string") {
    const shown = value?.join(", ") ?? "";
    // An item may hold a comma, so a list that was not touched is kept as it is.
    const parse = (/** @type {HTMLInputElement} */ input) => (input.value === shown ? value : input.value.split(",").map((item) => item.trim()).filter(Boolean));
    return { properties: { value: shown }, parse };
  }
  if (type === "object" && field.additionalProperties?.type === "string") {
    const lines = Object.entries(value ?? {}).map(([name, text]) => `${name}: ${text}`);
    return { tag: "textarea", properties: { value: lines.join("\n"), placeholder: "Name: value" }, parse: (input) => pairsIn(input.value) };
  }
  return { tag: "textarea", properties: { value: JSON.stringify(value) ?? "", placeholder: "JSON" }, parse: (input) => JSON.parse(input.value) };
}

/** @param {string} text */
function pairsIn(text) {
  const lines = text.split("\n").filter((line) => line.trim());
  return Object.fromEntries(lines.map((line) => {
    const colon = line.indexOf(":");
    if (colon < 1) throw new Error(`Write “${line}” as Name: value.`);
    return [line.slice(0, colon).trim(), line.slice(colon + 1).trim()];
  }));
}
