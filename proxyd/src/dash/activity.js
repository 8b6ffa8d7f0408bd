// Egress decisions as they happen, and the record of changes.

import { Listing, action, api, card, code, folderName, make, messageOf, notify, quiet, table, tag, when } from "./kit.js";

/** @typedef {import("./kit.js").Row} Row */

const POLL_MS = 1500;

/** @param {Row} decision */
const target = ({ host, port, via }) => code(via === "dns" || port === 443 || port === 0 ? host : `${host}:${port}`);

export function activity() {
  const [blocked, feed] = [make("div", { tabIndex: -1 }, quiet("Loading…")), make("div", {}, quiet("Loading…"))];
  const [onlyDenied, isPaused] = [0, 1].map(() => /** @type {HTMLInputElement} */ (make("input", { type: "checkbox" })));
  const error = make("p", { className: "error" });
  let shown = "";

  /** @param {Row} row */
  function remedy({ last, allow, allowed_since }) {
    if (allowed_since) return tag("allowed since", "allow");
    if (!allow || last.folder === null) return null;
    const grant = async () => {
      await api("POST", "/v1/network_rules", { folder: last.folder, target: allow });
      notify(`Allowed ${allow} for ${folderName(last.folder)}.`);
      blocked.focus();
      await refresh(true);
    };
    const button = action("Allow for this folder", grant, last.folder ? "" : `Allow ${allow} for every folder?`);
    button.title = `Adds the rule ${allow}`;
    return button;
  }

  /** @param {boolean} isAsked */
  async function refresh(isAsked) {
    const [most, recent] = await Promise.all([api("GET", "/v1/audit/blocked"), api("GET", "/v1/audit/decisions", { denied: onlyDenied.checked })]);
    // A sandbox can reorder the rows, so they hold still while someone is about to press one.
    const isAimedAt = blocked.querySelector("button:focus") || blocked.querySelector("table:hover");
    if (JSON.stringify(most) !== shown && (isAsked || !isAimedAt)) {
      shown = JSON.stringify(most);
      blocked.replaceChildren(table(most.blocked, {
        Host: (row) => target(row.last),
        Folder: (row) => folderName(row.last.folder),
        Times: (row) => String(row.times),
        Last: (row) => when(row.last.at),
        Why: (row) => row.last.why,
        "": remedy,
      }, "Nothing has been blocked."));
    }
    feed.replaceChildren(table(recent.decisions, {
      Time: (row) => when(row.at),
      Verdict: (row) => tag(row.verdict),
      Host: target,
      Folder: (row) => folderName(row.folder),
      Sandbox: (row) => row.sandbox,
      Via: (row) => row.via,
      "Rule or reason": (row) => row.why,
    }, "No decisions yet. They appear once a sandbox runs with crackbox run --instance NAME --folder FOLDER."));
  }

  async function poll() {
    if (!document.hidden && !isPaused.checked) {
      error.textContent = await refresh(false).then(() => "", (failure) => `Not live: ${messageOf(failure)}`);
    }
    setTimeout(poll, POLL_MS);
  }

  onlyDenied.onchange = () => refresh(true);
  poll();
  const switches = make("div", { className: "fields" }, make("label", { className: "check" }, onlyDenied, "Only denied"), make("label", { className: "check" }, isPaused, "Pause"));
  const heading = make("div", { className: "bar" }, make("h2", {}, "Live feed"), switches);
  return [error, card("Most blocked", blocked), make("section", { className: "card" }, heading, feed)];
}

export function changes() {
  const listing = new Listing("/v1/audit", "audit", {}, {
    Time: (row) => when(row.at),
    Who: (row) => row.actor,
    Via: (row) => row.via,
    What: (row) => tag(row.operation, ""),
    Detail: (row) => code(row.detail),
  }, "Nothing has been changed yet.");
  return [make("section", { className: "card" }, listing.element)];
}
