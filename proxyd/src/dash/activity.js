// What sandboxes reach and what comes in, as it happens. The filters live in the address, so a view can be shared.

import { statusBar, timeChart } from "./chart.js";
import { action, api, card, code, everything, folderName, make, messageOf, noted, notify, number, row, tag, when } from "./kit.js";
import { addressOf, stateOf, totalOf } from "./routes.js";
import { Rows } from "./table.js";

/** @typedef {import("./kit.js").Row} Row */

const POLL_MS = 2000;
const TYPING_MS = 200;
const MAX_ROWS = 1000;
const PERIODS = [["3600", "Last hour"], ["", "Last 24 hours"], ["604800", "Last 7 days"], ["2592000", "Last 30 days"]];
const VERDICTS = [["", "Any verdict"], ["allow", "Allowed"], ["deny", "Denied"]];

/** @param {Row} decision */
const target = ({ host, port, via }) => code(via === "dns" || port === 443 || port === 0 ? host : `${host}:${port}`);
/** @param {Row} owner */
const owner = ({ folder, user }) => Object.assign(noted(code(folderName(folder)), user), { className: "owner" });

/**
 * The form of the filters.
 * @param {() => void} changed
 */
function filters(changed) {
  const query = new URLSearchParams(location.search);
  const search = make("input", { name: "search", type: "search", value: query.get("search") ?? "", placeholder: "Search hosts, rules, secrets", "aria-label": "Search" });
  const [folder, user, verdict, period] = ["Folder", "User", "Verdict", "Period"].map(
    (label) => /** @type {HTMLSelectElement} */ (make("select", { name: label.toLowerCase(), "aria-label": label })),
  );
  const element = /** @type {HTMLFormElement} */ (make("form", { className: "filters", role: "search" }, search, folder, user, verdict, period));

  /**
   * What the address names is on offer even if nothing has it.
   * @param {HTMLSelectElement} select @param {string[][]} choices
   */
  function offer(select, choices) {
    const chosen = select.options.length ? select.value : (query.get(select.name) ?? "");
    const all = choices.some(([value]) => value === chosen) ? choices : [...choices, [chosen, chosen]];
    if (JSON.stringify(all) === select.dataset.offered) return;
    select.dataset.offered = JSON.stringify(all);
    select.replaceChildren(...all.map(([value, text]) => make("option", { value, selected: value === chosen }, text)));
  }

  /** @param {string[]} folders @param {string[]} users */
  function offerKnown(folders, users) {
    const withParents = new Set(folders.flatMap((path) => path.split("/").map((_, index, names) => names.slice(0, index + 1).join("/"))));
    offer(folder, [["", "All folders"], ...[...withParents].map((path) => [path, path])]);
    offer(user, [["", "All users"], ...users.map((sub) => [sub, sub])]);
  }

  const read = () => Object.fromEntries([search, folder, user, verdict, period].map((field) => {
    const { name, value } = /** @type {HTMLInputElement} */ (field);
    return [name, value];
  }).filter(([, value]) => value));
  let timer = 0;
  element.onsubmit = (event) => event.preventDefault();
  element.oninput = () => {
    clearTimeout(timer);
    timer = window.setTimeout(() => {
      const url = new URL(location.href);
      url.search = String(new URLSearchParams(read()));
      history.replaceState(null, "", url);
      changed();
    }, TYPING_MS);
  };
  offerKnown([], []);
  offer(verdict, VERDICTS);
  offer(period, PERIODS);
  return { element, read, offerKnown };
}

/** @param {string} label @param {number} count @param {string} kind */
const figure = (label, count, kind = "") => make("div", { className: "figure" }, make("span", { className: kind && `key ${kind}` }, label), make("strong", {}, number(count)));

export function activity() {
  const filter = filters(() => update(true));
  const isPaused = /** @type {HTMLInputElement} */ (make("input", { type: "checkbox" }));
  const error = make("p", { className: "error", role: "alert" });
  const overview = make("div", { className: "overview" });
  const blocked = new Rows({
    Host: ({ last }) => noted(target(last), last.why),
    Folder: ({ last }) => code(folderName(last.folder)),
    Times: ({ times }) => times,
    "": remedy,
  }, "Nothing was denied.", 4);
  const requests = new Rows({
    Host: ({ last }) => make("div", { className: "verdict" }, tag(last.verdict), target(last)),
    Folder: ({ last }) => code(folderName(last.folder)),
    User: ({ last }) => last.user && code(last.user),
    "Rule or reason": ({ last }) => last.why,
    Times: ({ times }) => times,
    Last: ({ last }) => when(last.at),
  }, "No decisions here. They appear once a sandbox runs with crackbox run --instance NAME --folder FOLDER.", 8);
  const secrets = new Rows({
    Secret: ({ secret, last }) => noted(code(secret), `to ${last.host}`),
    Folder: ({ last }) => owner(last),
    Times: ({ times }) => times,
    Last: ({ last }) => when(last.at),
  }, "No secret was used.", 4);
  const sandboxes = new Rows({
    Sandbox: ({ name, is_registered }) => noted(code(name), is_registered && "on a shared daemon"),
    Folder: owner,
    Since: ({ started_at }) => when(started_at),
  }, "No sandbox is running.", 4);
  const incoming = new Rows({
    Route: (entry) => row(code(addressOf(entry.route)), stateOf(entry)),
    Replies: ({ replies }) => statusBar(replies),
  }, "No route has had a request since proxyd started.", 4);
  requests.fetchMore = secrets.fetchMore = () => update(true);
  let latest = 0;
  let charted = "";

  /** @param {Row} denial */
  function remedy({ last, allow, allowed_since }) {
    if (allowed_since) return tag("allowed since", "allow");
    if (!allow || last.folder === null) return null;
    const grant = async () => {
      await api("POST", "/v1/network_rules", { folder: last.folder, target: allow });
      notify(`Allowed ${allow} for ${folderName(last.folder)}.`);
      await update(true);
    };
    const button = action("Allow", grant, last.folder ? "" : `Allow ${allow} for every folder?`);
    button.setAttribute("aria-label", "Allow for this folder");
    button.title = `Adds the rule ${allow} to ${folderName(last.folder)}`;
    return button;
  }

  /** @param {boolean} isAsked */
  async function refresh(isAsked) {
    const turn = ++latest;
    const wish = filter.read();
    const most = Math.min(Math.max(requests.wanted, secrets.wanted) + 1, MAX_ROWS);
    const [seen, running, routes] = await Promise.all([
      api("GET", "/v1/audit/activity", { ...wish, most }),
      everything("/v1/audit/sandboxes", "sandboxes"),
      everything("/v1/audit/routes", "routes"),
    ]);
    if (turn !== latest) return;
    filter.offerKnown(seen.folders, seen.users);
    const isWanted = (/** @type {Row} */ { folder, user }) =>
      (!wish.folder || `${folder}/`.startsWith(`${wish.folder}/`)) && (!wish.user || user === wish.user);
    const wanted = running.filter(isWanted).sort((one, other) => other.started_at.localeCompare(one.started_at));
    const state = JSON.stringify([seen.chart, seen.distinct, wanted.length]);
    if (state !== charted) {
      charted = state;
      const figures = [figure("Allowed", seen.allowed, "allowed"), figure("Denied", seen.denied, "denied"), figure("Sandboxes", wanted.length)];
      overview.replaceChildren(make("div", { className: "figures" }, ...figures), timeChart(seen));
    }
    const used = routes.filter((entry) => totalOf(entry) > 0).sort((one, other) => totalOf(other) - totalOf(one));
    /** @type {[Rows, Row[], number?][]} */
    const tables = [[blocked, seen.blocked], [requests, seen.requests, Math.min(seen.distinct, MAX_ROWS)], [secrets, seen.secrets, seen.secrets.length < most ? seen.secrets.length : Infinity], [sandboxes, wanted], [incoming, used]];
    for (const [table, rows, total] of tables) {
      // A sandbox can reorder the rows, so they hold still while someone is about to press one.
      if (isAsked || !table.isAimedAt()) table.show(rows, total);
    }
  }

  /** @param {boolean} isAsked */
  async function update(isAsked) {
    error.textContent = await refresh(isAsked).then(() => "", (failure) => `Not live: ${messageOf(failure)}`);
  }

  async function poll() {
    if (!document.hidden && !isPaused.checked) await update(false);
    setTimeout(poll, POLL_MS);
  }

  update(true).then(() => setTimeout(poll, POLL_MS));
  filter.element.append(make("label", { className: "check" }, isPaused, "Pause"));
  const pair = (/** @type {HTMLElement[]} */ ...cards) => make("div", { className: "pair" }, ...cards);
  return [
    filter.element,
    error,
    make("section", { className: "card", "aria-label": "Allowed and denied" }, overview),
    pair(card("Most blocked", blocked.element), card("Secrets used", secrets.element)),
    card("Requests", requests.element),
    pair(card("Running sandboxes", sandboxes.element), card(["Incoming traffic", make("small", {}, "since proxyd started")], incoming.element)),
  ];
}
