// The dashboard's first page: health, capacity, PGs, and charts of the traffic.

import { h } from "../lib/dom.js";
import { count, size } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { ask } from "./api.js";
import { chart } from "./chart.js";
import {
  badge,
  bar,
  card,
  latency,
  note,
  percent,
  rate,
  redraw,
  sentence,
  span,
  speed,
  sum,
} from "./parts.js";

/** @import { Pgs, Recovery, Sample, Status, Warning } from "./api.js" */
/** @import { Chart } from "./chart.js" */
/** @import { Page } from "./view.js" */

const HISTORY_SECONDS = 600;
const VERDICTS = { ok: "Healthy", warning: "Needs attention", error: "Some data cannot be read or written" };
/** @type {[keyof Pgs, string][]} */
const STATES = [
  ["stale", "bad"],
  ["stalled", "bad"],
  ["inconsistent", "bad"],
  ["degraded", "warn"],
  ["peering", "warn"],
  ["recovering", "accent"],
  ["backfilling", "accent"],
  ["remapped", ""],
  ["scrubbing", ""],
];
/** @type {Chart[]} */
const CHARTS = [
  {
    title: "IOPS",
    series: [
      ["Read", (it) => it.traffic.reads],
      ["Write", (it) => it.traffic.writes],
    ],
    format: rate,
    least: 10,
  },
  {
    title: "Throughput",
    series: [
      ["Read", (it) => it.traffic.read_bytes],
      ["Write", (it) => it.traffic.written_bytes],
    ],
    format: speed,
    least: 1 << 20,
    base: 1024,
  },
  {
    title: "Latency",
    series: [
      ["Read", (it) => it.traffic.read_latency],
      ["Write", (it) => it.traffic.write_latency],
    ],
    format: latency,
    least: 0.001,
  },
  {
    title: "Network",
    series: [
      ["Out", (it) => it.network_sent_bytes],
      ["In", (it) => it.network_received_bytes],
    ],
    format: speed,
    least: 1 << 20,
    base: 1024,
  },
];

/** @returns {Page} */
export function overviewPage() {
  const [summary, charts] = [h("div", { class: "stack" }), CHARTS.map(chart)];
  /** @type {Sample[]} */
  let history = [];
  /** @param {AbortSignal} left */
  const refresh = async (left) => {
    // The last sample is asked for again. If it does not come, the leader or its clock has changed.
    const last = history.at(-1)?.time;
    /** @type {[Status, Sample[]]} */
    const [status, fresh] = await Promise.all([
      ask("", left),
      ask(`/history?after=${last ? last - 1 : 0}`, left),
    ]);
    const [from, oldest] = [fresh[0]?.time ?? 0, (fresh.at(-1)?.time ?? 0) - HISTORY_SECONDS];
    history = [...history.filter((sample) => sample.time < from && sample.time >= oldest), ...fresh];
    redraw(
      summary,
      health(status),
      h("div", { class: "summary" }, capacity(status), pgs(status), daemons(status)),
    );
    for (const { show } of charts) show(history);
  };
  return { content: [summary, h("div", { class: "charts" }, ...charts.map((it) => it.element))], refresh };
}

/** @param {Status} status */
function health({ health, warnings }) {
  /** @param {Warning} warning */
  const item = (warning) =>
    h(
      "li",
      {},
      h(
        "div",
        { class: "grow" },
        h("h3", {}, ...sentence(warning.message)),
        h("p", {}, ...sentence(warning.remedy)),
      ),
      badge(warning.code, warning.severity === "error" ? "bad" : "warn"),
    );
  return h(
    "section",
    { class: `health ${health}`, "aria-label": "Health" },
    h(
      "div",
      { class: "line", role: "status" },
      icon(health === "ok" ? "check" : "alert"),
      h("h2", {}, VERDICTS[health]),
      health === "ok" && h("span", { class: "muted wide-only" }, "There is nothing to do."),
    ),
    warnings.length > 0 && h("ul", {}, ...warnings.map(item)),
  );
}

/** @param {string} figure @param {string} rest */
const headline = (figure, rest) => h("p", { class: "figure" }, h("strong", {}, figure), ` ${rest}`);

/** @param {Status} status */
function capacity({ used_bytes: used, capacity_bytes: whole, pools }) {
  return card(
    "Capacity",
    headline(size(used), `of ${size(whole)} used`),
    bar("Used", used / whole),
    note(
      `${percent(used / whole || 0)} full, with every copy. ${size(sum(pools, (pool) => pool.used_bytes))} of data in ${count(pools.length, "pool")}.`,
    ),
  );
}

/** @param {Pgs} pgs */
export function pgStates(pgs) {
  return STATES.filter(([state]) => pgs[state]).map(([state, tone]) => badge(`${pgs[state]} ${state}`, tone));
}

/** @param {Status} status */
function pgs({ pgs, recovery }) {
  const tone = pgs.active < pgs.total ? "bad" : pgs.clean < pgs.total ? "warn" : "good";
  return card(
    "Placement groups",
    headline(pgs.clean.toLocaleString(), `of ${pgs.total.toLocaleString()} clean`),
    bar("Clean", pgs.clean / pgs.total, `rest-${tone}`),
    h(
      "div",
      { class: "line wrap states" },
      badge(`${pgs.active} active`, pgs.active ? "good" : ""),
      ...pgStates(pgs),
    ),
    ...(recovery ? progress(recovery) : []),
  );
}

/** @param {Recovery} recovery */
function progress({ bytes_done: done, bytes_left: left, bytes_per_second: pace, seconds_left: seconds }) {
  const words = `Recovery: ${size(done)} of ${size(done + left)}, at ${speed(pace)}`;
  return [
    bar("Recovery", done / (done + left), ""),
    note(seconds === null ? words : `${words}, ${span(seconds)} left`),
  ];
}

/** @param {Status} status */
function daemons({ osds, monitors }) {
  const [up, quorum] = [osds.filter((osd) => osd.up), monitors.filter((monitor) => monitor.in_quorum)];
  const dots = osds.map((osd) => {
    const [tone, state] = !osd.up ? ["bad", "down"] : osd.out ? ["", "out"] : ["good", "up"];
    return h("span", { class: tone, title: `osd.${osd.id} is ${state}` });
  });
  return card(
    "Daemons",
    headline(String(up.length), `of ${count(osds.length, "OSD")} up`),
    h("div", { class: "dots", "aria-hidden": "true" }, ...dots),
    note(
      `${quorum.length} of ${count(monitors.length, "monitor")} in quorum. OSDs use ${size(sum(up, (osd) => osd.memory_bytes))} of memory.`,
    ),
  );
}
