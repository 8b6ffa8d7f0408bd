// The folder tree, with each folder's own and inherited rules, and its secrets.

import { form } from "./form.js";
import { action, card, code, everything, folderName, make, tag } from "./kit.js";
import { secrets } from "./secrets.js";
import { Listing } from "./table.js";

/** @param {string} folder */
const addressOf = (folder) => `/dash/folders?${new URLSearchParams({ folder })}`;

/** @param {import("./kit.js").Me} me */
export async function folders(me) {
  const isOperator = me.groups.includes("**");
  const known = [...(isOperator ? [""] : []), ...(await everything("/v1/network_rules/folders", "folders"))];
  const chosen = new URLSearchParams(location.search).get("folder")?.trim().replace(/^\/+|\/+$/g, "") ?? known[0];
  const open = form([{ label: "Another folder", name: "folder", hint: "corp/eng" }], "Open", async ({ folder }) => location.assign(addressOf(folder)));
  if (chosen === undefined) {
    return [make("p", { className: "empty" }, "You administer no folder that has rules or secrets. An operator can grant you one."), card("Open by name", open)];
  }
  const detail = make("div", { className: "stack" }, rules(chosen, isOperator), card(`Secrets of ${folderName(chosen)}`, ...secrets({ folder: chosen })));
  return [make("div", { className: "split" }, card("Tree", tree([...known, chosen], chosen, isOperator), open), detail)];
}

/** @param {string[]} known @param {string} chosen @param {boolean} withParents */
function tree(known, chosen, withParents) {
  const lineage = (/** @type {string} */ path) => path.split("/").map((_, index, names) => names.slice(0, index + 1).join("/"));
  const all = new Set(withParents ? known.flatMap(lineage) : known);
  // With this separator, a folder's children sort straight after it.
  const sorted = [...all].map((path) => path.replaceAll("/", "\0")).sort().map((path) => path.replaceAll("\0", "/"));
  const links = sorted.map((path) => {
    const above = lineage(path).slice(0, -1).filter((parent) => all.has(parent));
    const link = make("a", { href: addressOf(path) }, folderName(above.length ? path.slice(above[above.length - 1].length + 1) : path));
    link.style.marginLeft = `${above.length + Number(withParents && path !== "")}rem`;
    if (path === chosen) link.setAttribute("aria-current", "true");
    return link;
  });
  const nav = make("nav", {}, ...links);
  nav.setAttribute("aria-label", "Folders");
  return nav;
}

/** @param {string} folder @param {boolean} isOperator */
function rules(folder, isOperator) {
  /** @type {Listing} */
  const listing = new Listing("/v1/network_rules", "network_rules", { folder, inherited: true }, {
    Rule: (row) => code(row.target),
    Effect: (row) => tag(row.effect),
    From: (row) => (row.folder === folder ? "this folder" : `inherited from ${folderName(row.folder)}`),
    "Added by": (row) => row.created_by,
    "": ({ folder: own, target, effect }) =>
      own === folder && (isOperator || effect === "allow") &&
      action("Remove", () => listing.change("DELETE", "/v1/network_rules", { folder, target, effect }, `Removed ${target}.`), `Remove the rule ${target}?`),
  }, "No rule applies here, so its sandboxes reach nothing.");
  const fields = [{ label: "Rule", name: "target", hint: "example.com" }, { label: "Effect", name: "effect", options: isOperator ? ["allow", "block"] : ["block"] }];
  const add = form(fields, "Add rule", (rule) => listing.change("POST", "/v1/network_rules", { folder, ...rule }, `Added ${rule.target}.`));
  return card(`Rules for ${folderName(folder)}`, listing.element, add);
}
