// The audit log, newest first.

import { button, h } from "../lib/dom.js";
import { exactly } from "../lib/format.js";
import { address, call } from "../lib/http.js";
import { attempt } from "../lib/overlays.js";

/** @import { View } from "../shell.js" */
/**
 * @typedef {{ sequence: number, time: number, actor: string, address: string, action: string, user: string,
 *   detail: string }} AuditEntry
 */

const PAGE_ENTRIES = 100;

/** @returns {View} */
export function auditView() {
  const body = h("tbody");
  /** @type {number | undefined} */
  let before;
  const load = async () => {
    /** @type {AuditEntry[]} */
    const entries = await call("GET", address("/api/audit", { before, limit: PAGE_ENTRIES }));
    body.append(...entries.filter((entry) => entry.sequence < (before ?? Infinity)).map(row));
    before = entries.at(-1)?.sequence ?? before;
    older.hidden = entries.length < PAGE_ENTRIES;
  };
  const older = button("Show older", () => attempt(load), { style: "more" });
  older.hidden = true;
  const titles = ["When", "Who", "Action", "User", "Details"];
  const head = h("tr", {}, ...titles.map((title) => h("th", {}, title)));
  return {
    title: "Audit log",
    content: [
      h("div", { class: "heading" }, h("h1", {}, "Audit log")),
      h("div", { class: "scroll" }, h("table", { class: "table" }, h("thead", {}, head), body), older),
    ],
    load,
  };
}

/** @param {AuditEntry} entry */
function row(entry) {
  return h(
    "tr",
    {},
    h("td", { class: "muted tight" }, exactly(entry.time)),
    h("td", { class: "tight" }, entry.actor, h("p", { class: "muted small" }, entry.address)),
    h("td", {}, h("span", { class: "badge" }, entry.action)),
    h("td", { class: "tight" }, entry.user),
    h("td", { class: "muted detail" }, entry.detail),
  );
}
