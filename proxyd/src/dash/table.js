// Tables, which a narrow screen shows as a list.

import { action, api, make, messageOf, notify, number, prose, quiet } from "./kit.js";

/** @typedef {import("./kit.js").Row} Row */
/** @typedef {Record<string, (row: Row) => import("./kit.js").Child | number>} Columns */

/**
 * A column with no name holds a row's buttons.
 * @param {Row[]} rows @param {Columns} columns @param {string} ifEmpty
 */
export function table(rows, columns, ifEmpty) {
  if (!rows.length) return make("p", { className: "empty" }, ifEmpty);
  const cells = (/** @type {Row} */ row) =>
    Object.entries(columns).map(([label, show]) => {
      const content = show(row);
      const isNumber = typeof content === "number";
      const shown = isNumber ? number(content) : content && typeof content === "string" ? prose(content) : content;
      const cell = make("td", { className: isNumber ? "number" : "" }, shown);
      cell.dataset.label = label;
      return cell;
    });
  const body = rows.map((row) => make("tr", {}, ...cells(row)));
  const heading = (/** @type {string} */ label, /** @type {number} */ index) =>
    make("th", { scope: "col", className: body[0].children[index].className }, label || make("span", { className: "unseen" }, "Actions"));
  const head = make("thead", {}, make("tr", {}, ...Object.keys(columns).map(heading)));
  return make("div", { className: "table" }, make("table", {}, head, make("tbody", {}, ...body)));
}

/** A table that shows its first rows, and more when it is asked. Its rows can be replaced while someone is using it. */
export class Rows {
  /** @param {Columns} columns @param {string} ifEmpty @param {number} step How many rows each "Show more" adds. */
  constructor(columns, ifEmpty, step) {
    this.element = make("div", { className: "stack", tabIndex: -1 }, quiet("Loading…"));
    this.look = { columns, ifEmpty, step };
    this.wanted = step;
    /** @type {Row[]} */
    this.rows = [];
    this.total = 0;
    this.drawn = "";
    /**
     * Fetches more rows, where not all are in hand.
     * @type {() => Promise<unknown>}
     */
    this.fetchMore = async () => undefined;
  }

  /** @param {Row[]} rows @param {number} total How many there are, with those not yet fetched; Infinity if that is not known. */
  show(rows, total = rows.length) {
    this.rows = rows;
    this.total = total;
    const shown = rows.slice(0, this.wanted);
    const state = JSON.stringify([shown, total]);
    if (state === this.drawn) return;
    this.drawn = state;
    const hadFocus = this.element.contains(document.activeElement);
    this.element.replaceChildren(table(shown, this.look.columns, this.look.ifEmpty));
    if (total > shown.length) {
      const count = Number.isFinite(total) && quiet(`${number(shown.length)} of ${number(total)}`);
      this.element.append(make("div", { className: "row more" }, action("Show more", () => this.more()), count));
    }
    if (hadFocus) this.element.focus({ preventScroll: true });
  }

  /** Whether someone is about to press one of its buttons, so that its rows must not move. */
  isAimedAt() {
    return Boolean(this.element.querySelector("button:focus, table:hover td button"));
  }

  async more() {
    this.wanted += 2 * this.look.step;
    if (this.wanted > this.rows.length && this.total > this.rows.length) await this.fetchMore();
    this.show(this.rows, this.total);
  }
}

/** The table of a paged listing, which loads itself. */
export class Listing extends Rows {
  /** @param {string} path @param {string} key @param {Row} filter @param {Columns} columns @param {string} ifEmpty */
  constructor(path, key, filter, columns, ifEmpty, step = 50) {
    super(columns, ifEmpty, step);
    this.source = { path, key, filter };
    this.load();
  }

  /** @param {Row[]} earlier @param {string} after */
  async load(earlier = [], after = "") {
    const { path, key, filter } = this.source;
    try {
      const page = await api("GET", path, after ? { ...filter, after } : filter);
      const rows = [...earlier, ...page[key]];
      this.fetchMore = () => this.load(rows, page.next);
      this.show(rows, page.next ? Infinity : rows.length);
    } catch (error) {
      this.drawn = "";
      this.element.replaceChildren(make("p", { className: "error" }, messageOf(error)));
    }
  }

  /** @param {string} method @param {string} path @param {Row} input @param {string} done */
  async change(method, path, input, done) {
    const output = await api(method, path, input);
    notify(done);
    await this.load();
    return output;
  }
}
