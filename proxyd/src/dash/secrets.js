// A user's or a folder's secrets.

import { form } from "./form.js";
import { action, card, code, folderName, noted, quiet, row, when } from "./kit.js";
import { Listing } from "./table.js";

/**
 * The folder of a scope. That of `root` is everyone's.
 * @param {string} scope
 */
const folderOf = (scope) => scope.replace(/^folder\/(root$)?/, "");

/** @param {{folder?: string}} owner With no folder, the visitor. */
export function secrets(owner) {
  const isOfFolder = owner.folder !== undefined;
  /** @param {import("./kit.js").Row} secret */
  const origin = ({ scope, is_inherited, overrides }) =>
    is_inherited ? `inherited from ${folderName(folderOf(scope))}` : noted("this folder", overrides && `overrides ${folderName(folderOf(overrides))}`);
  /** @type {Listing} */
  const listing = new Listing("/v1/secrets", "secrets", { ...owner, inherited: isOfFolder }, {
    Name: ({ key, options }) => noted(code(key), options.join(", ")),
    Hosts: ({ domains }) => row(...domains.map(code)),
    ...(isOfFolder ? { From: origin } : {}),
    Set: ({ created_at }) => when(created_at),
    "": ({ key, is_inherited }) =>
      !is_inherited && action("Delete", () => listing.change("DELETE", `/v1/secrets/${key}`, owner, `Deleted ${key}.`), `Delete ${key}? It cannot be brought back.`),
  }, "No secrets yet. Add one, and sandboxes get a placeholder in that variable.");
  const fields = [
    { label: "Name", name: "key", hint: "API_KEY" },
    { label: "Value", name: "value", type: "password" },
    { label: "Hosts", name: "domains", hint: "example.com" },
    { label: "Only in header", name: "header", hint: "optional", optional: true },
  ];
  const save = form(fields, "Save secret", (secret) => listing.change("POST", "/v1/secrets", { ...owner, ...secret, domains: [secret.domains] }, `Saved ${secret.key}.`));
  return [listing.element, save, quiet("A value is never shown again. Saving the same name rotates it.")];
}

export const mySecrets = () => [card("Secrets", ...secrets({}))];
