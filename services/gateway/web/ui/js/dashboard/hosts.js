// The tree of hosts and OSDs, in which each branch adds up what is below it; and the monitors.

import { h } from "../lib/dom.js";
import { size } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import {
  badge,
  bar,
  bytes,
  meanLatency,
  percent,
  rate,
  requests,
  speed,
  sum,
  table,
  usage,
} from "./parts.js";

/** @import { Osd, Status } from "./api.js" */
/** @import { Column } from "./parts.js" */
/** @typedef {{ depth: number, name: string, level?: string, osds: Osd[] }} Branch */

/**
 * Each branch, and then what is below it. One without a level is an OSD.
 * @param {Osd[]} osds
 * @returns {Branch[]}
 */
function branches(osds, depth = 0) {
  const groups = Map.groupBy(osds, (osd) => JSON.stringify(osd.location[depth]) ?? "");
  const sorted = [...groups].sort(([a], [b]) => a.localeCompare(b, undefined, { numeric: true }));
  return sorted.flatMap(([, members]) => {
    const place = members[0]?.location[depth];
    if (!place) return members.map((osd) => ({ depth, name: `osd.${osd.id}`, osds: [osd] }));
    return [{ depth, ...place, osds: members }, ...branches(members, depth + 1)];
  });
}

/** @param {Branch} branch */
function name({ depth, name, level, osds }) {
  const indents = Array.from({ length: depth }, () => h("span", { class: "indent" }));
  const label = h(level ? "strong" : "span", {}, name);
  const kind = h("span", { class: "muted small wide-only" }, level ?? osds[0]?.class);
  return h("div", { class: "line branch" }, ...indents, icon(level ? "server" : "disk"), label, kind);
}

/** @param {Branch} branch */
function state({ level, osds }) {
  const down = osds.filter((osd) => !osd.up).length;
  if (level) return down > 0 && badge(`${down} down`, "bad");
  return [
    down ? badge("Down", "bad") : badge("Up", "good"),
    osds[0]?.out && badge("Out"),
    osds[0]?.full && badge("Full", "bad"),
  ];
}

/**
 * A cell of the OSDs that are up, since the others' figures are stale.
 * @param {(osds: Osd[]) => string | Node} describe
 * @returns {(branch: Branch) => string | Node}
 */
const live = (describe) => (branch) => {
  const up = branch.osds.filter((osd) => osd.up);
  return up.length ? describe(up) : "—";
};

/** @param {Osd[]} osds */
function load(osds) {
  const mean = sum(osds, (osd) => osd.load) / osds.length;
  return h("div", {}, percent(mean), bar("Load", mean));
}

/** @type {Column<Branch>[]} */
const COLUMNS = [
  ["Name", "tight", name],
  ["State", "tight", state],
  [
    "Space",
    "gauge",
    ({ osds }) =>
      usage(
        sum(osds, (it) => it.used_bytes),
        sum(osds, (it) => it.capacity_bytes),
      ),
  ],
  ["Load", "load", live(load)],
  ["PGs", "end wide-only", ({ osds }) => sum(osds, (it) => it.pgs).toLocaleString()],
  ["IOPS", "end wide-only", live((osds) => rate(sum(osds, (it) => requests(it.traffic))))],
  ["Throughput", "end widest-only", live((osds) => speed(sum(osds, (it) => bytes(it.traffic))))],
  ["Latency", "end wide-only", live((osds) => meanLatency(osds.map((it) => it.traffic)))],
  ["Network", "end wide-only", live((osds) => speed(sum(osds, (it) => it.network_bytes)))],
  ["CPU", "end wide-only", live((osds) => percent(sum(osds, (it) => it.cpu_cores)))],
  ["Memory", "end widest-only", live((osds) => size(sum(osds, (it) => it.memory_bytes)))],
];

/** @type {Column<Status["monitors"][number]>[]} */
const MONITORS = [
  ["Address", "", (monitor) => monitor.address],
  [
    "State",
    "end",
    (it) => [
      it.leader && badge("Leader", "accent"),
      it.in_quorum ? badge("In quorum", "good") : badge("Out of quorum", "bad"),
    ],
  ],
];

/** @param {Status} status @param {(...names: (string | null)[]) => boolean} matches */
export function hosts({ osds, monitors }, matches) {
  const rows = branches(osds.filter((osd) => matches(`osd.${osd.id}`, ...osd.location.map((it) => it.name))));
  return [
    table("Hosts and OSDs", COLUMNS, rows, "There are no OSDs to show.", Infinity),
    table("Monitors", MONITORS, monitors, "There are no monitors."),
  ];
}
