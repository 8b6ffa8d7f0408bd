// Users, grants and invites.

import { sessions } from "./account.js";
import { form } from "./form.js";
import { action, api, card, code, dialog, make, noted, notify, oneTimeLink, quiet, row, tag, when } from "./kit.js";
import { Listing } from "./table.js";

/** @typedef {import("./kit.js").Row} Row */

const SCOPE = { label: "Scope", name: "scope", hint: "corp/** or role:operator" };
const ADMIN = { label: "Folder admin", name: "admin", type: "checkbox" };

/** @param {Row} grant */
const role = ({ scope, admin }) => (scope === "role:operator" ? tag("operator", "") : admin ? tag("admin", "") : "member");
/** @param {string} sub */
const urlOf = (sub) => `/v1/users/${encodeURIComponent(sub)}`;

/** @param {string} sub */
async function showSessions(sub) {
  const listing = sessions(sub);
  const endAll = () => listing.change("PATCH", urlOf(sub), { sign_out: true }, `Signed ${sub} out.`);
  dialog(`Sessions of ${sub}`, listing.element, row(action("End all", endAll, `Sign ${sub} out everywhere?`)));
}

/** @param {string} sub */
async function resetPassword(sub) {
  const { url } = await api("POST", "/v1/users/password_resets", { sub });
  const terms = "It works once, for a day. The old password holds until the link is used, which also ends their sessions.";
  dialog(`Reset the password of ${sub}`, oneTimeLink(url), quiet(terms));
}

export function people() {
  /** @type {Listing} */
  const grants = new Listing("/v1/grants", "grants", {}, {
    Subject: ({ sub, has_signed_in }) => row(code(sub), !has_signed_in && tag("no such user yet", "warn")),
    Scope: ({ scope }) => code(scope),
    Role: role,
    "Granted by": ({ granted_by }) => granted_by,
    "": ({ sub, scope }) => action("Revoke", () => grants.change("DELETE", "/v1/grants", { sub, scope }, `Revoked ${scope}.`), `Take ${scope} from ${sub}?`),
  }, "No grants. A user without one passes only routes that ask for no group.");

  /** @param {string} sub */
  const remove = (sub) => users.change("DELETE", urlOf(sub), {}, `Deleted ${sub}.`).then(() => grants.load());
  /** @type {Listing} */
  const users = new Listing("/v1/users", "users", {}, {
    User: ({ sub, name }) => noted(code(sub), !sub.endsWith(`:${name}`) && name),
    "Signs in with": ({ has_password, accounts }) => [...(has_password ? ["password"] : []), ...accounts].join(", "),
    Since: ({ created_at }) => when(created_at),
    "": ({ sub }) => row(
      action("Sessions", () => showSessions(sub)),
      sub.startsWith("local:") && action("Reset password", () => resetPassword(sub)),
      action("Delete", () => remove(sub), `Delete ${sub}, with their grants and secrets?`),
    ),
  }, "No users yet.");

  /** @type {Listing} */
  const invites = new Listing("/v1/invites", "invites", {}, {
    Scope: ({ scope }) => code(scope),
    Role: role,
    Ends: ({ expires_at }) => when(expires_at),
    "Uses left": ({ uses_left }) => uses_left,
    "": ({ id }) => action("Withdraw", () => invites.change("DELETE", `/v1/invites/${id}`, {}, "Withdrawn.")),
  }, "No open invites. An invite is a link that gives a grant to whoever accepts it.");
  const link = make("div");
  /** @param {Row} offer */
  async function invite(offer) {
    const { url } = await invites.change("POST", "/v1/invites", offer, "Made an invite.");
    link.replaceChildren(oneTimeLink(url));
  }

  const caution = make("p", { className: "caution", role: "status" });
  /** @param {Row} wish */
  async function grant(wish) {
    caution.textContent = "";
    const { sub, scope, note } = await api("POST", "/v1/grants", wish);
    if (note) caution.textContent = note;
    else notify(`Granted ${scope} to ${sub}.`);
    await grants.load();
  }

  /** @param {Row} user */
  const addUser = (user) => users.change("POST", "/v1/users", user, `Added ${user.username}.`).then(() => grants.load());
  const newUser = [{ label: "Username", name: "username" }, { label: "Password", name: "password", type: "password" }];
  const subjects = make("datalist", { id: "subjects" });
  const newGrant = form([{ label: "Subject", name: "sub", hint: "local:oncall", list: subjects }, SCOPE, ADMIN], "Grant", grant);
  newGrant.addEventListener("focusin", () => subjects.replaceChildren(...users.rows.map(({ sub }) => make("option", { value: sub }))));
  return [
    card("Users", users.element, form(newUser, "Add user", addUser)),
    card("Grants", grants.element, newGrant, subjects, caution),
    card("Invites", invites.element, form([SCOPE, ADMIN], "Make a link", invite), link),
  ];
}
