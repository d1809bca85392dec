// What the dashboard's pages are made of. None of it has listeners, so that `redraw` can mend it in place.

import { h } from "../lib/dom.js";
import { size } from "../lib/format.js";

/** @import { Child } from "../lib/dom.js" */
/** @import { Traffic } from "./api.js" */
/**
 * @template Row
 * @typedef {[title: string, style: string, cell: (row: Row) => Child | Child[]]} Column
 */

/** Where the monitors begin to warn, and where an OSD stops taking data. */
const [NEAR_FULL, FULL] = [0.85, 0.95];
const ROWS_MAX = 200;

/**
 * Makes `parent` show `children`, but keeps the nodes that it can, so that a selection or a scroll survives.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function redraw(parent, ...children) {
  const wanted = children
    .filter((child) => !!child)
    .map((child) => (child instanceof Node ? child : new Text(String(child))));
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old instanceof Element && node instanceof Element && old.tagName === node.tagName) {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) old.setAttribute(name, value);
      redraw(old, ...node.childNodes);
    } else old.replaceWith(node);
  });
}

const COMPACT = new Intl.NumberFormat(undefined, { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} number */
export const rate = (number) =>
  COMPACT.format(number < 10 ? Math.round(number * 10) / 10 : Math.round(number));
/** @param {number} bytes */
export const speed = (bytes) => `${size(Math.round(bytes))}/s`;
/** @param {number} part */
export const percent = (part) => `${Math.round(100 * part)}%`;
/** @param {Traffic} traffic */
export const requests = (traffic) => traffic.reads + traffic.writes;
/** @param {Traffic} traffic */
export const bytes = (traffic) => traffic.read_bytes + traffic.written_bytes;

/** @param {number | null} seconds */
export function latency(seconds) {
  if (seconds === null) return "—";
  return seconds < 1
    ? `${Number((seconds * 1000).toPrecision(3))} ms`
    : `${Number(seconds.toPrecision(3))} s`;
}

/**
 * Over reads and writes together.
 * @param {Traffic[]} all
 */
export function meanLatency(all) {
  const waited = sum(all, (it) => it.reads * (it.read_latency ?? 0) + it.writes * (it.write_latency ?? 0));
  return latency(sum(all, requests) ? waited / sum(all, requests) : null);
}

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => number} measure
 */
export const sum = (items, measure) => items.reduce((total, item) => total + measure(item), 0);

/** @param {string} text @param {string} [tone] `good`, `warn`, `bad` or `accent` */
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

/** @param {string} text */
export const note = (text) => h("p", { class: "muted small" }, text);

/** @param {string} label @param {number} part from 0 to 1 @param {string} [tone] */
export function bar(label, part, tone = part >= FULL ? "bad" : part >= NEAR_FULL ? "warn" : "") {
  return h("progress", { class: tone, value: Math.min(1, part) || 0, "aria-label": label });
}

/** @param {number} used @param {number} whole */
export function usage(used, whole) {
  return [
    h("span", {}, size(used), h("span", { class: "muted" }, ` of ${size(whole)}`)),
    bar("Used", used / whole),
  ];
}

/** @param {string} title @param {Child[]} children */
export function card(title, ...children) {
  return h("section", { class: "tile", "aria-label": title }, h("h2", {}, title), ...children);
}

/**
 * A sentence from the cluster, in which commands stand between backticks.
 * @param {string} text
 */
export function sentence(text) {
  const parts = (/^osd\./.test(text) ? text : text.charAt(0).toUpperCase() + text.slice(1)).split("`");
  return parts.map((part, index) => (index % 2 ? h("code", {}, part) : part));
}

/**
 * @template Row
 * @param {string} title
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {string} absence what to say if there are none
 */
export function table(title, columns, rows, absence, limit = ROWS_MAX) {
  if (!rows.length) return card(title, h("p", { class: "muted" }, ...sentence(absence)));
  const head = columns.map(([name, style]) => h("th", { class: style, scope: "col" }, name));
  /** @param {Row} row */
  const line = (row) =>
    h("tr", {}, ...columns.map(([, style, cell]) => h("td", { class: style }, ...[cell(row)].flat())));
  const body = h("tbody", {}, ...rows.slice(0, limit).map(line));
  return card(
    title,
    h("div", { class: "sheet" }, h("table", { class: "table" }, h("thead", {}, h("tr", {}, ...head)), body)),
    rows.length > limit &&
      note(`The first ${limit} of ${rows.length.toLocaleString()}. Filter to find others.`),
  );
}
