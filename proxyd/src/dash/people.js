// Users, grants and invites.

import { Listing, action, card, code, form, make, tag, when } from "./kit.js";

const SCOPE = { label: "Scope", name: "scope", hint: "corp/** or role:operator" };
const ADMIN = { label: "Folder admin", name: "admin", type: "checkbox" };

/** @param {import("./kit.js").Row} row */
const role = (row) => (row.scope === "role:operator" ? tag("operator", "") : row.admin ? tag("admin", "") : "member");

export function people() {
  /** @type {Listing} */
  const grants = new Listing("/v1/grants", "grants", {}, {
    Subject: (row) => code(row.sub),
    Scope: (row) => code(row.scope),
    Role: role,
    "Granted by": (row) => row.granted_by,
    "": ({ sub, scope }) => action("Revoke", () => grants.change("DELETE", "/v1/grants", { sub, scope }, `Revoked ${scope}.`), `Take ${scope} from ${sub}?`),
  }, "No grants. A user without one passes only routes that ask for no group.");

  /** @param {string} sub */
  const remove = (sub) => users.change("DELETE", `/v1/users/${encodeURIComponent(sub)}`, {}, `Deleted ${sub}.`).then(() => grants.load());
  /** @type {Listing} */
  const users = new Listing("/v1/users", "users", {}, {
    Name: (row) => row.name,
    Subject: (row) => code(row.sub),
    "Signs in with": (row) => [...(row.has_password ? ["password"] : []), ...row.accounts].join(", "),
    Since: (row) => when(row.created_at),
    "": ({ sub }) => action("Delete", () => remove(sub), `Delete ${sub}, with their grants and secrets?`),
  }, "No users yet.");

  /** @type {Listing} */
  const invites = new Listing("/v1/invites", "invites", {}, {
    Scope: (row) => code(row.scope),
    Role: role,
    "Uses left": (row) => String(row.uses_left),
    Ends: (row) => when(row.expires_at),
    "": ({ id }) => action("Withdraw", () => invites.change("DELETE", `/v1/invites/${id}`, {}, "Withdrawn.")),
  }, "No open invites. An invite is a link that gives a grant to whoever accepts it.");
  const link = make("p");
  /** @param {import("./kit.js").Row} offer */
  async function invite(offer) {
    const { url } = await invites.change("POST", "/v1/invites", offer, "Made an invite.");
    link.replaceChildren("Copy this link now; it is not shown again: ", code(url));
  }

  const newUser = [{ label: "Username", name: "username" }, { label: "Password", name: "password", type: "password" }];
  const newGrant = [{ label: "Subject", name: "sub", hint: "local:ann" }, SCOPE, ADMIN];
  return [
    card("Users", users.element, form(newUser, "Add user", (user) => users.change("POST", "/v1/users", user, `Added ${user.username}.`))),
    card("Grants", grants.element, form(newGrant, "Grant", (grant) => grants.change("POST", "/v1/grants", grant, `Granted ${grant.scope}.`))),
    card("Invites", invites.element, form([SCOPE, ADMIN], "Make a link", invite), link),
  ];
}
