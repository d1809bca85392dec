// A ring that shows how much of the quota is used.

import { fill, h } from "../lib/dom.js";
import { size } from "../lib/format.js";
import { call } from "../lib/http.js";
import { svg } from "../lib/icons.js";

/** @typedef {{ quota: number | null, used: number, drive: number, buckets: number }} Usage */

const NEARLY_FULL = 0.9;

export const quotaPicture = h("div", { class: "quota", role: "group", "aria-label": "Storage" });

let asking = new AbortController();

export async function refreshQuota() {
  // While the drive is down these wait, and would soon hold every connection that the dashboard needs.
  asking.abort();
  const { signal } = (asking = new AbortController());
  try {
    draw(await call("GET", "/api/user/quota", undefined, signal));
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}

/** @param {Usage} usage */
function draw({ quota, used, drive, buckets }) {
  /** @param {number} bytes */
  const part = (bytes) => (quota === null ? 0 : Math.min(1, bytes / Math.max(quota, 1)));
  const ring = { cx: "18", cy: "18", r: "15", pathLength: "1" };
  /** @param {string} style @param {number} bytes */
  const arc = (style, bytes) =>
    svg("circle", { ...ring, class: style, "stroke-dasharray": `${part(bytes)} 1` });
  const picture = svg(
    "svg",
    { viewBox: "0 0 36 36", "aria-hidden": "true" },
    svg("circle", ring),
    arc("elsewhere", used),
    arc("used", drive),
    svg("text", { x: "18", y: "21.2" }, quota === null ? "∞" : `${Math.round(100 * part(used))}%`),
  );
  const words = h(
    "div",
    {},
    h("h3", {}, `${size(used)} used`),
    h("p", { class: "muted small" }, quota === null ? "No limit" : `of ${size(quota)}`),
    buckets > 0 && h("p", { class: "muted small" }, `${size(buckets)} in buckets`),
  );
  quotaPicture.classList.toggle("full", part(used) >= NEARLY_FULL);
  fill(quotaPicture, picture, words);
}
