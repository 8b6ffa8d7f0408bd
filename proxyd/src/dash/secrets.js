// A user's or a folder's secrets, and the user's own ways of signing in.

import { Listing, action, api, card, code, form, make, quiet, when } from "./kit.js";

/** @param {{folder?: string}} owner With no folder, the visitor. */
export function secrets(owner) {
  /** @type {Listing} */
  const listing = new Listing("/v1/secrets", "secrets", owner, {
    Name: (row) => code(row.key),
    Hosts: (row) => code(row.domains.join(", ")),
    Options: (row) => row.options.join(", ") || "none",
    Set: (row) => when(row.created_at),
    "": ({ key }) => action("Delete", () => listing.change("DELETE", `/v1/secrets/${key}`, owner, `Deleted ${key}.`), `Delete ${key}? It cannot be brought back.`),
  }, "No secrets yet. Add one, and sandboxes get a placeholder in that variable.");
  const fields = [
    { label: "Name", name: "key", hint: "API_KEY" },
    { label: "Value", name: "value", type: "password" },
    { label: "Hosts", name: "domains", hint: "api.example.com" },
    { label: "Only in header", name: "header", hint: "optional", optional: true },
  ];
  const save = form(fields, "Save secret", (secret) => listing.change("POST", "/v1/secrets", { ...owner, ...secret, domains: [secret.domains] }, `Saved ${secret.key}.`));
  return [listing.element, save, quiet("A value is never shown again. Saving the same name rotates it.")];
}

/** @param {import("./kit.js").Me} me */
export async function mySecrets(me) {
  const user = await api("GET", `/v1/users/${encodeURIComponent(me.sub)}`).catch(() => ({ accounts: [], has_password: false }));
  const link = (/** @type {string} */ href, /** @type {string} */ text) => make("a", { className: "button", href }, text);
  const ways = me.providers.map(({ name, label }) => link(`/auth/${name}?intent=link&return_to=/dash/me/secrets`, `Link ${label}`));
  const account = card(
    "Account",
    make("p", {}, "Signed in as ", code(me.sub), me.groups.includes("**") ? ", an operator." : `, with ${me.groups.join(", ") || "no grants yet"}.`),
    user.accounts.length > 0 && quiet(`Linked: ${user.accounts.join(", ")}`),
    make("div", { className: "fields" }, user.has_password && link("/auth/password", "Change password"), ...ways),
  );
  return [card("Secrets", ...secrets({})), account];
}
