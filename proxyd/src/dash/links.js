// Chat links and webhooks.

import { form } from "./form.js";
import { action, card, code, make, oneTimeLink, tag, when } from "./kit.js";
import { Listing } from "./table.js";

export function links() {
  /** @type {Listing} */
  const listing = new Listing("/v1/route_tokens", "tokens", {}, {
    "Leads to": (row) => code(row.jid),
    Kind: (row) => tag(row.jid.startsWith("hook:") ? "webhook" : "chat", ""),
    Owner: (row) => row.owner_folder,
    Made: (row) => when(row.created_at),
    Ends: (row) => (row.expires_at ? when(row.expires_at) : "never"),
    "": ({ jid, id }) => action("Revoke", () => listing.change("DELETE", `/v1/route_tokens/${encodeURIComponent(jid)}`, { id }, "Revoked."), `Revoke this link to ${jid}?`),
  }, "No links yet. Whoever has one can write to its folder's agent, with no account.");

  /** @param {string} kind @param {string} title @param {import("./form.js").Field[]} own */
  function issuer(kind, title, own) {
    const made = make("div");
    const fields = [{ label: "Folder", name: "owner_folder", hint: "corp/eng" }, ...own, { label: "Days it lasts", name: "days", type: "number", hint: "no end", optional: true }];
    const issue = async (/** @type {import("./kit.js").Row} */ { days, ...wish }) => {
      const { url } = await listing.change("POST", `/v1/route_tokens/${kind}`, { ...wish, ttl: days && days * 86400 }, "Issued.");
      made.replaceChildren(oneTimeLink(url));
    };
    return card(title, form(fields, "Issue", issue), made);
  }

  return [card("Tokens", listing.element), issuer("chat", "New chat link", []), issuer("hook", "New webhook", [{ label: "Source", name: "source_label", hint: "github" }])];
}
