// What every page is built from. Text only ever becomes a text node.

/** @typedef {Record<string, any>} Row */
/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {{sub: string, name: string, groups: string[], providers: {name: string, label: string}[]}} Me */
/** @typedef {{label: string, name: string, type?: string, hint?: string, options?: string[], optional?: boolean}} Field */

const NOTICE_MS = 5000;
let noticeTimer = 0;

/** @param {string} tag @param {Record<string, any>} properties @param {Child[]} children @returns {HTMLElement} */
export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  children.forEach((child) => child && element.append(child));
  return element;
}

/** @param {string} method @param {string} path @param {Row} input @returns {Promise<Row>} */
export async function api(method, path, input = {}) {
  const inQuery = method === "GET" || method === "DELETE";
  const url = inQuery ? `${path}?${new URLSearchParams(input)}` : path;
  const reply = await fetch(url, { method, body: inQuery ? null : JSON.stringify(input) });
  if (reply.status === 401) location.assign(`/auth/login?${new URLSearchParams({ return_to: location.href })}`);
  const output = await reply.json().catch(() => ({}));
  if (!reply.ok) throw new Error(output.error ?? `The server answered ${reply.status}.`);
  return output;
}

/** @param {string} text */
export function notify(text) {
  const notice = /** @type {HTMLElement} */ (document.getElementById("notice"));
  notice.textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = window.setTimeout(() => (notice.textContent = ""), NOTICE_MS);
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
/** @param {string} text */
export const code = (text) => make("code", {}, text);
/** @param {string} text */
export const quiet = (text) => make("p", { className: "quiet" }, text);
/** @param {string} text @param {string} kind */
export const tag = (text, kind = text) => make("span", { className: `tag ${kind}` }, text);
/** @param {string} title @param {Child[]} children */
export const card = (title, ...children) => make("section", { className: "card" }, make("h2", {}, title), ...children);
/** @param {string | null} folder */
export const folderName = (folder) => (folder === null ? "none" : folder || "everyone");

/** @param {string} moment */
export function when(moment) {
  const date = new Date(moment);
  const isToday = date.toDateString() === new Date().toDateString();
  return make("time", { dateTime: moment }, isToday ? date.toLocaleTimeString() : date.toLocaleDateString());
}

/** @param {string} label @param {() => Promise<unknown>} act @param {string} question What to confirm first, if anything. */
export function action(label, act, question = "") {
  const onclick = () => (!question || confirm(question)) && act().catch((error) => notify(messageOf(error)));
  return make("button", { type: "button", onclick }, label);
}

/** @param {Row[]} rows @param {Record<string, (row: Row) => Child>} columns @param {string} ifEmpty */
export function table(rows, columns, ifEmpty) {
  if (!rows.length) return make("p", { className: "empty" }, ifEmpty);
  const cells = (/** @type {Row} */ row) =>
    Object.entries(columns).map(([label, show]) => {
      const cell = make("td", {}, show(row));
      cell.dataset.label = label;
      return cell;
    });
  const head = make("tr", {}, ...Object.keys(columns).map((label) => make("th", { scope: "col" }, label)));
  return make("table", {}, make("thead", {}, head), make("tbody", {}, ...rows.map((row) => make("tr", {}, ...cells(row)))));
}

/** A table of a paged listing, which loads itself. */
export class Listing {
  /** @param {string} path @param {string} key @param {Row} filter @param {Record<string, (row: Row) => Child>} columns @param {string} ifEmpty */
  constructor(path, key, filter, columns, ifEmpty) {
    this.element = make("div", { className: "stack", tabIndex: -1 }, quiet("Loading…"));
    this.source = { path, key, filter, columns, ifEmpty };
    this.load();
  }

  /** @param {Row[]} earlier @param {string} after */
  async load(earlier = [], after = "") {
    const { path, key, filter, columns, ifEmpty } = this.source;
    const hadFocus = this.element.contains(document.activeElement);
    try {
      const page = await api("GET", path, { ...filter, after });
      const rows = [...earlier, ...page[key]];
      this.element.replaceChildren(table(rows, columns, ifEmpty));
      if (page.next) this.element.append(action("Show more", () => this.load(rows, page.next)));
    } catch (error) {
      this.element.replaceChildren(make("p", { className: "error" }, messageOf(error)));
    }
    if (hadFocus) this.element.focus();
  }

  /** @param {string} method @param {string} path @param {Row} input @param {string} done */
  async change(method, path, input, done) {
    const output = await api(method, path, input);
    notify(done);
    await this.load();
    return output;
  }
}

/** @param {Field[]} fields @param {string} label @param {(values: Row) => Promise<unknown>} submit Is given what was filled in. */
export function form(fields, label, submit) {
  const inputs = fields.map(({ name, type = "text", hint = "", options, optional }) => {
    const autocomplete = type === "password" ? "new-password" : "off";
    const input = options
      ? make("select", { name }, ...options.map((option) => make("option", {}, option)))
      : make("input", { name, type, placeholder: hint, autocomplete, spellcheck: false, required: !optional && type !== "checkbox" });
    return /** @type {HTMLInputElement} */ (input);
  });
  const labels = fields.map((field, index) =>
    field.type === "checkbox" ? make("label", { className: "check" }, inputs[index], field.label) : make("label", {}, field.label, inputs[index]),
  );
  const error = make("p", { className: "error" });
  error.setAttribute("role", "alert");
  const element = make("form", { className: "fields" }, ...labels, make("button", { className: "primary" }, label), error);
  element.onsubmit = async (event) => {
    event.preventDefault();
    error.textContent = "";
    const values = inputs.map((input) => [input.name, input.type === "checkbox" ? input.checked : input.value]);
    try {
      await submit(Object.fromEntries(values.filter(([, value]) => value !== "")));
      /** @type {HTMLFormElement} */ (element).reset();
    } catch (failure) {
      error.textContent = messageOf(failure);
    }
  };
  return element;
}
