// A member's home: the apps that they may open.

import { everything, isOperator, make } from "./kit.js";

/**
 * Each title keeps one hue, by which it is found again.
 * @param {string} title
 */
const hueOf = (title) => [...title].reduce((sum, letter) => (sum * 31 + Number(letter.codePointAt(0))) % 360, 7);

/** @param {import("./kit.js").Row} app */
function tile({ title, url }) {
  const badge = make("span", { className: "badge", "aria-hidden": "true" }, [...title][0].toUpperCase());
  badge.style.setProperty("--hue", String(hueOf(title)));
  const address = url.replace(/^https?:\/\/|\/$/g, "");
  return make("li", {}, make("a", { className: "app", href: url }, badge, make("span", {}, make("strong", {}, title), make("small", {}, address))));
}

/** @param {import("./kit.js").Me} me */
export async function apps(me) {
  const open = await everything("/v1/grants/apps", "apps");
  if (!open.length) {
    const advice = isOperator(me) ? make("a", { href: "/dash/routes" }, "Add a route") : `Ask whoever runs this site to grant ${me.sub} access`;
    return [make("p", { className: "empty" }, "There is no app for you yet. ", advice, ".")];
  }
  return [make("ul", { className: "apps" }, ...open.sort((one, other) => one.title.localeCompare(other.title)).map(tile))];
}
