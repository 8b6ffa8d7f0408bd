// The record of changes.

import { code, make, noted, prose, when } from "./kit.js";
import { Listing } from "./table.js";

/** @type {Record<string, string>} */
const FACES = { rest: "dashboard or API", mcp: "MCP", cli: "command line", login: "login page" };

export function changes() {
  const listing = new Listing("/v1/audit", "audit", {}, {
    What: ({ summary, other_fields }) => noted(prose(summary), other_fields.join(" · ")),
    Who: ({ actor }) => code(actor),
    Via: ({ via }) => make("span", { className: "whole quiet" }, FACES[via] ?? via),
    When: ({ at }) => when(at),
  }, "Nothing has been changed yet.", 25);
  return [make("section", { className: "card" }, listing.element)];
}
