// proxyd's routes, with their backends' states. The form is made from the schema of `routes.create`.

import { schemaForm } from "./form.js";
import { action, api, call, card, code, dialog, everything, make, noted, notify, quiet, row, tag, when } from "./kit.js";
import { Rows } from "./table.js";

/** @typedef {import("./kit.js").Row} Row */

const FIRST_FIELDS = ["path", "host", "backend", "title", "auth", "require_groups", "strip_prefix"];
/** @type {Record<string, string>} */
const ADMITS = {
  public: "anyone", optional: "anyone", user: "every account", operator: "operators",
  basic: "accounts of the file", bearer: "holders of its secret", forward: "whom its service admits",
};
/** @type {Record<string, [string, string]>} */
const STATES = { unused: ["no traffic yet", "idle"], up: ["up", "allow"], failing: ["failing", "warn"], down: ["down", "deny"] };

/** @param {Row} route */
export const addressOf = ({ host = "", path }) => host + path;
/** @param {Row} entry */
export const totalOf = ({ replies }) => replies.reduce((/** @type {number} */ sum, /** @type {number} */ count) => sum + count);
/** @param {Row} entry */
export const stateOf = ({ route, state }) => (route.backend ? tag(...STATES[state]) : tag("redirect", "idle"));
/** @param {Row} route */
const placeOf = ({ path, host = "", listener = "" }) => ({ path, host, listener });
/** @param {Row} route */
const urlOf = ({ path }) => `/v1/routes/${encodeURIComponent(path)}`;

/** @param {Row} route */
function admitted({ auth, require_groups }) {
  if (require_groups) return row(...require_groups.map(code));
  return ADMITS[auth] === "anyone" ? tag("anyone", "warn") : (ADMITS[auth] ?? auth);
}

/** @param {Row} entry */
function backend(entry) {
  const { route, state, last_failure } = entry;
  const failure = state !== "up" && last_failure && make("small", { className: "long" }, `${last_failure.why}, `, when(last_failure.at));
  return make("div", {}, row(stateOf(entry), code(route.backend ?? route.redirect_to)), failure);
}

/**
 * Stores `after` in the place of `before`, unless someone else has changed that since.
 * @param {Row} before @param {string} etag @param {Row} after
 */
async function replace(before, etag, after) {
  if (JSON.stringify(placeOf(before)) !== JSON.stringify(placeOf(after))) {
    const current = await call("GET", urlOf(before), placeOf(before));
    if (current.etag !== etag) throw new Error("Someone else has changed this route. Close it, and open it again.");
    return api("POST", "/v1/routes/batch", { delete: [placeOf(before)], create: [after] });
  }
  const names = Object.keys({ ...before, ...after }).filter((name) => JSON.stringify(before[name]) !== JSON.stringify(after[name]));
  const { host, listener } = before;
  const patch = { host, listener, ...Object.fromEntries(names.map((name) => [name, after[name] ?? null])) };
  return call("PATCH", urlOf(before), patch, { "If-Match": etag });
}

export async function routes() {
  const { paths } = await api("GET", "/openapi.json");
  const schema = paths["/v1/routes"].post.requestBody.content["application/json"].schema;
  const search = /** @type {HTMLInputElement} */ (make("input", { type: "search", placeholder: "Find a route", "aria-label": "Find a route" }));
  /** @type {Row[]} */
  let all = [];
  const table = new Rows({
    Route: ({ route }) => noted(code(addressOf(route)), [route.title, route.listener && `on ${route.listener}`].filter(Boolean).join(", ")),
    Backend: backend,
    "Open to": ({ route }) => admitted(route),
    Requests: totalOf,
    "": (entry) => (entry.source === "file" ? ofFile(entry) : row(action("Edit", () => edit(entry.route)), remover(entry.route))),
  }, "No routes. Add one to put a service behind proxyd.", 50);

  function show() {
    table.show(all.filter(({ route }) => Object.values(route).join(" ").toLowerCase().includes(search.value.trim().toLowerCase())));
  }

  async function load() {
    all = await everything("/v1/audit/routes", "routes");
    show();
  }

  /** @param {Row} route @param {string} label */
  function remover(route, label = "Delete") {
    const remove = () => api("DELETE", urlOf(route), placeOf(route)).then(() => notify(`Deleted ${addressOf(route)}.`)).then(load);
    return action(label, remove, `Delete the stored route ${addressOf(route)}, and end its streams?`);
  }

  /** @param {Row} entry */
  function ofFile({ route, hides_stored }) {
    const view = async () => {
      const fields = make("fieldset", { className: "plain", disabled: true }, schemaForm(schema, route, FIRST_FIELDS, "Save", async () => {}));
      dialog(addressOf(route), quiet("This is a [[site]] of the configuration file. Change it there, and run proxyd reload."), fields);
    };
    return row(tag("in the file", "idle"), action("View", view), hides_stored && remover(route, "Delete hidden twin"));
  }

  /** @param {string} title @param {Row} values @param {string} label @param {(route: Row) => Promise<unknown>} save */
  function open(title, values, label, save) {
    const form = schemaForm(schema, values, FIRST_FIELDS, label, async (route) => {
      await save(route);
      box.close();
      notify(`Saved ${addressOf(route)}.`);
      await load();
    });
    const warning = make("p", { className: "caution" });
    const warn = () => {
      const [auth, groups] = ["auth", "require_groups"].map((name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name)).value.trim());
      const isWide = ["user", "public", "optional"].includes(auth) && !groups;
      warning.textContent = isWide ? `This route is open to ${ADMITS[auth]}. To limit it, choose “user” and name groups.` : "";
    };
    form.addEventListener("input", warn);
    form.querySelector("details")?.before(warning);
    warn();
    const box = dialog(title, form);
  }

  /** @param {Row} listed */
  async function edit(listed) {
    const { output: route, etag } = await call("GET", urlOf(listed), placeOf(listed));
    open(`Edit ${addressOf(route)}`, route, "Save", (after) => replace(route, etag, after));
  }

  const add = action("Add route", async () => open("New route", { auth: "user" }, "Add route", (route) => api("POST", "/v1/routes", route)));
  add.className = "primary";
  search.oninput = show;
  await load();
  return [card(["Routes in force", make("div", { className: "row tools" }, search, add)], table.element)];
}
