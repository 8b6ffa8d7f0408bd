// A user's ways in: their password, their linked accounts and their sessions.

import { action, api, card, code, isOperator, make, noted, quiet, row, tag, when } from "./kit.js";
import { Listing } from "./table.js";

/** Each browser names those before it in this list too, so the first that fits is the one. */
const BROWSERS = [["Edg/", "Edge"], ["Firefox/", "Firefox"], ["Chrome/", "Chrome"], ["Safari/", "Safari"]];
const SYSTEMS = [["Android", "Android"], ["iPhone", "iOS"], ["iPad", "iOS"], ["Windows", "Windows"], ["Mac OS", "macOS"], ["Linux", "Linux"]];

/** @param {string} agent */
function browserName(agent) {
  const [browser, system] = [BROWSERS, SYSTEMS].map((known) => known.find(([mark]) => agent.includes(mark))?.[1]);
  return browser && system ? `${browser} on ${system}` : agent || "Unknown browser";
}

/** @param {string} sub */
export function sessions(sub) {
  /** @type {Listing} */
  const listing = new Listing("/v1/users/sessions", "sessions", { sub }, {
    Browser: ({ browser, hosts, is_current }) =>
      noted(row(make("bdi", { className: "long", title: browser }, browserName(browser)), is_current && tag("this one", "")), hosts.length > 0 && `also on ${hosts.join(", ")}`),
    From: ({ address }) => address && code(address),
    Began: ({ began_at }) => when(began_at),
    Ends: ({ expires_at }) => when(expires_at),
    "": ({ id }) => action("End", () => listing.change("DELETE", "/v1/users/sessions", { sub, id }, "Ended the session."), "End this session?"),
  }, "No sessions.", 10);
  return listing;
}

/** @param {import("./kit.js").Me} me */
export async function account(me) {
  const user = await api("GET", `/v1/users/${encodeURIComponent(me.sub)}`).catch(() => ({ accounts: [], has_password: false }));
  const link = (/** @type {string} */ href, /** @type {string} */ text) => make("a", { className: "button", href }, text);
  const ways = me.providers.map(({ name, label }) => link(`/auth/${name}?intent=link&return_to=/dash/me`, `Link ${label}`));
  const who = card(
    "You",
    make("p", { className: "long" }, "Signed in as ", code(me.sub), isOperator(me) ? ", an operator." : `, with ${me.groups.join(", ") || "no grants yet"}.`),
    user.accounts.length > 0 && quiet(`Linked: ${user.accounts.join(", ")}`),
    row(user.has_password && link("/auth/password", "Change password"), ...ways),
  );
  return [who, card("Sessions", sessions(me.sub).element)];
}
