// Charts, made of plain boxes so that they fit any width.

import { make, number } from "./kit.js";

/** @typedef {import("./kit.js").Row} Row */

const DAY = 86_400;
const LABELS = 5;
const CLASSES = ["1xx", "2xx", "3xx", "4xx", "5xx"];

/**
 * The next round number whose half is whole too.
 * @param {number} count
 */
function roundUp(count) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(count, 2)));
  return /** @type {number} */ ([1, 2, 3, 4, 6, 8, 10].map((digit) => digit * unit).find((round) => round >= count && round % 2 === 0));
}

/** @param {string} className @param {"height" | "width"} side @param {number} share */
function box(className, side, share) {
  const element = make("i", { className });
  element.style[side] = `${100 * share}%`;
  return share > 0 && element;
}

/**
 * Allowed and denied over time.
 * @param {Row} activity
 */
export function timeChart({ chart, step, allowed, denied }) {
  const bars = /** @type {Row[]} */ (chart);
  const top = roundUp(Math.max(...bars.map((bar) => bar.allowed + bar.denied)));
  /** @type {Intl.DateTimeFormatOptions} */
  const format = step * bars.length > 2 * DAY ? { month: "short", day: "numeric" } : { hour: "numeric", minute: "2-digit" };
  const column = (/** @type {Row} */ bar) => {
    const title = `From ${new Date(bar.at).toLocaleString()}: ${number(bar.allowed)} allowed, ${number(bar.denied)} denied`;
    return make("div", { title }, box("denied", "height", bar.denied / top), box("allowed", "height", bar.allowed / top));
  };
  const times = Array.from({ length: LABELS }, (_, index) => bars[Math.round((index * (bars.length - 1)) / (LABELS - 1))].at);
  return make(
    "div",
    { className: "chart", role: "img", "aria-label": `${number(allowed)} allowed and ${number(denied)} denied, over time` },
    make("div", { className: "scale" }, ...[top, top / 2, 0].map((count) => make("span", {}, number(count)))),
    make("div", { className: "bars" }, ...bars.map(column)),
    make("div", { className: "times" }, ...times.map((at) => make("span", {}, new Date(at).toLocaleString([], format)))),
  );
}

/**
 * A route's replies by the class of their status.
 * @param {number[]} replies
 */
export function statusBar(replies) {
  const total = replies.reduce((sum, count) => sum + count);
  const parts = replies.map((count, index) => box(`class-${CLASSES[index]}`, "width", count / total));
  const counts = replies.map((count, index) => count > 0 && make("span", { className: `key class-${CLASSES[index]}` }, `${CLASSES[index]} ${number(count)}`));
  return make("div", { className: "statuses" }, make("div", { className: "meter" }, ...parts), make("small", {}, ...counts));
}
