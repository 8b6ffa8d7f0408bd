// What every page is built from. Text only ever becomes a text node.

/** @typedef {Record<string, any>} Row */
/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {{sub: string, name: string, groups: string[], providers: {name: string, label: string}[]}} Me */

const NOTICE_MS = 5000;
/** The longest names that are never broken: on any screen, and on a wide one. */
const MAX_WHOLE = 30;
const MAX_WIDE = 52;
let noticeTimer = 0;

/** @param {string} tag @param {Record<string, any>} properties @param {Child[]} children @returns {HTMLElement} */
export function make(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name === "role" || name.startsWith("aria-")) element.setAttribute(name, value);
    else Object.assign(element, { [name]: value });
  }
  children.forEach((child) => child && element.append(child));
  return element;
}

/** @param {string} method @param {string} path @param {Row} input @param {Record<string, string>} headers */
export async function call(method, path, input = {}, headers = {}) {
  const inQuery = method === "GET" || method === "DELETE";
  const url = inQuery ? `${path}?${new URLSearchParams(input)}` : path;
  const reply = await fetch(url, { method, headers, body: inQuery ? null : JSON.stringify(input) });
  if (reply.status === 401) location.assign(`/auth/login?${new URLSearchParams({ return_to: location.href })}`);
  /** @type {Row} */
  const output = await reply.json().catch(() => ({}));
  if (!reply.ok) throw new Error(output.error ?? `The server answered ${reply.status}.`);
  return { output, etag: reply.headers.get("ETag") ?? "*" };
}

/** @param {string} method @param {string} path @param {Row} input */
export const api = async (method, path, input = {}) => (await call(method, path, input)).output;

/**
 * Every page of a listing.
 * @param {string} path @param {string} key @returns {Promise<any[]>}
 */
export async function everything(path, key) {
  const items = [];
  for (let after = ""; after !== undefined; ) {
    const page = await api("GET", path, { after });
    items.push(...page[key]);
    after = page.next;
  }
  return items;
}

/** @param {string} text */
export function notify(text) {
  const notice = /** @type {HTMLElement} */ (document.getElementById("notice"));
  notice.textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = window.setTimeout(() => (notice.textContent = ""), NOTICE_MS);
}

/** @param {string} text */
const breaking = (text) => (text.length <= MAX_WHOLE ? "whole" : text.length <= MAX_WIDE ? "long wide" : "long");

/**
 * Text that wraps only between its words, unless one is too long for a line.
 * @param {string} text
 */
export function prose(text) {
  const pieces = text.split(/(\s+)/).map((word) => (/^[a-z]{0,20}$|^\s/i.test(word) ? word : make("span", { className: breaking(word) }, word)));
  return make("bdi", {}, ...pieces);
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
/** @param {string} text */
export const code = (text) => make("code", { className: breaking(text) }, text);
/** @param {string} text */
export const quiet = (text) => make("p", { className: "quiet" }, prose(text));
/** @param {string} text @param {string} kind */
export const tag = (text, kind = text) => make("span", { className: `tag ${kind}` }, text);
/** @param {Child[]} children */
export const row = (...children) => make("div", { className: "row" }, ...children);
/**
 * Something, with a small line below it.
 * @param {Child} main @param {string | null | undefined | false} note
 */
export const noted = (main, note) => make("div", {}, main, !!note && make("small", {}, prose(note)));
/** @param {string | null} folder */
export const folderName = (folder) => (folder === null ? "none" : folder || "everyone");
/** @param {number} count */
export const number = (count) => count.toLocaleString();
/** @param {Me} me */
export const isOperator = (me) => me.groups.includes("**");

/**
 * `head` is its title, and what stands beside that.
 * @param {string | [string, Child]} head @param {Child[]} children
 */
export function card(head, ...children) {
  const [title, beside] = Array.isArray(head) ? head : [head, null];
  return make("section", { className: "card" }, make("div", { className: "bar" }, make("h2", {}, title), beside), ...children);
}

/** @param {string} moment */
export function when(moment) {
  const date = new Date(moment);
  const isToday = date.toDateString() === new Date().toDateString();
  const isThisYear = date.getFullYear() === new Date().getFullYear();
  const text = isToday
    ? date.toLocaleTimeString([], { hour: "numeric", minute: "2-digit" })
    : date.toLocaleDateString([], { month: "short", day: "numeric", year: isThisYear ? undefined : "numeric" });
  return make("time", { dateTime: moment, title: date.toLocaleString() }, text);
}

/** @param {string} label @param {() => Promise<unknown>} act @param {string} question What to confirm first, if anything. */
export function action(label, act, question = "") {
  const onclick = () => (!question || confirm(question)) && act().catch((error) => notify(messageOf(error)));
  return make("button", { type: "button", className: question ? "careful" : "", onclick }, label);
}

/**
 * Opens a dialog, which is gone once it closes.
 * @param {string} title @param {Child[]} children
 */
export function dialog(title, ...children) {
  const element = /** @type {HTMLDialogElement & {close: () => void, showModal: () => void}} */ (make("dialog", { "aria-label": title }));
  const close = make("button", { type: "button", onclick: () => element.close() }, "Close");
  element.append(card([title, close], ...children));
  element.addEventListener("close", () => element.remove());
  document.body.append(element);
  element.showModal();
  /** @type {HTMLElement | null} */ (element.querySelector("input:enabled"))?.focus();
  return element;
}

/**
 * A link that is shown only once, ready to be copied.
 * @param {string} url
 */
export function oneTimeLink(url) {
  const link = code(url);
  const copy = async () => {
    getSelection()?.selectAllChildren(link);
    // Browsers lend the clipboard only over HTTPS. Elsewhere the link is left selected.
    await navigator.clipboard?.writeText(url).then(() => notify("Copied."));
  };
  return make("div", { className: "once" }, make("p", {}, "Copy this link now; it is not shown again."), link, action("Copy", copy));
}
