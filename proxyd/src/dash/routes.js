// proxyd's routes.

import { Listing, action, card, code, form, tag } from "./kit.js";

export function routes() {
  /** @type {Listing} */
  const listing = new Listing("/v1/routes", "routes", {}, {
    Path: (row) => code((row.host ?? "") + row.path),
    Listener: (row) => row.listener ?? "main",
    "Goes to": (row) => code(row.backend ?? row.redirect_to),
    Auth: (row) => tag(row.auth, row.auth === "public" ? "deny" : ""),
    Groups: (row) => row.require_groups?.join(", ") ?? "any",
    "": ({ path, host = "", listener = "" }) =>
      action("Delete", () => listing.change("DELETE", `/v1/routes/${encodeURIComponent(path)}`, { host, listener }, `Deleted ${path}.`), `Delete ${host}${path}, and end its streams?`),
  }, "No routes yet. Add one to put a service behind proxyd.");
  const fields = [
    { label: "Path", name: "path", hint: "/app/" },
    { label: "Backend", name: "backend", hint: "http://app:8080" },
    { label: "Host", name: "host", hint: "any", optional: true },
    { label: "Auth", name: "auth", options: ["user", "operator", "optional", "public", "basic", "bearer"] },
    { label: "Strip the prefix", name: "strip_prefix", type: "checkbox" },
  ];
  return [card("Stored routes", listing.element, form(fields, "Add route", (route) => listing.change("POST", "/v1/routes", route, `Added ${route.path}.`)))];
}
