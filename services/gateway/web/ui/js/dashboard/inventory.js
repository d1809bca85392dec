// The dashboard's tables of pools, volumes, iSCSI sessions, buckets and users.

import { h } from "../lib/dom.js";
import { count, size, when } from "../lib/format.js";
import { pgStates } from "./overview.js";
import { badge, bytes, meanLatency, note, rate, requests, span, speed, table, usage } from "./parts.js";

/** @import { Bucket, Iscsi, Pool, Session, Status, UserUsage, Volume } from "./api.js" */
/** @import { Column } from "./parts.js" */
/** @typedef {(...names: (string | null)[]) => boolean} Matches */

/** @param {string} name @param {(string | false | null)[]} details */
function named(name, ...details) {
  const text = details.filter(Boolean).join(" · ");
  return [h("strong", {}, name), text && note(text)];
}

/** @param {number | null} bytes */
const measured = (bytes) => (bytes === null ? "—" : size(bytes));

/** @type {Column<Pool>[]} */
const POOLS = [
  ["Pool", "", (it) => named(it.name, `${it.redundancy} by ${it.failure_domain}`, it.device_class)],
  ["Space", "gauge", (it) => usage(it.used_bytes, it.used_bytes + it.available_bytes)],
  ["Quota", "end wide-only", (it) => measured(it.quota_bytes)],
  ["Objects", "end wide-only", (it) => it.objects.toLocaleString()],
  [
    "PGs",
    "states",
    ({ pgs }) => [
      badge(`${pgs.clean} of ${pgs.total} clean`, pgs.clean === pgs.total ? "good" : ""),
      ...pgStates(pgs),
    ],
  ],
];

/** @param {Status} status @param {Matches} matches */
export function pools(status, matches) {
  return [
    table(
      "Pools",
      POOLS,
      status.pools.filter((pool) => matches(pool.name)),
      "There are no pools to show.",
    ),
  ];
}

/** @type {Column<Volume>[]} */
const VOLUMES = [
  ["Volume", "", (it) => named(it.name, it.kind === "block" ? "Block" : "Filesystem", it.pool)],
  ["PVC", "", (it) => it.claim ?? "—"],
  ["Space", "gauge", (it) => usage(it.used_bytes, it.size)],
  [
    "In use by",
    "wide-only",
    ({ users }) => (users.length > 2 ? count(users.length, "client") : users.join(", ") || "—"),
  ],
  ["IOPS", "end wide-only", (it) => rate(requests(it.traffic))],
  ["Throughput", "end wide-only", (it) => speed(bytes(it.traffic))],
  ["Latency", "end wide-only", (it) => meanLatency([it.traffic])],
];

/** @param {Volume[]} all @param {Matches} matches */
export function volumes(all, matches) {
  const rows = all.filter((it) => matches(it.name, it.claim, it.pool, ...it.users));
  return [
    table(
      "Volumes",
      VOLUMES,
      rows,
      "There are no volumes to show. A PVC or `cuttle volume create` makes one.",
    ),
  ];
}

/** @type {Column<Session & { target: string }>[]} */
const SESSIONS = [
  [
    "Initiator",
    "",
    (it) => named(it.initiator, it.addresses.join(", "), it.account, it.read_only && "read-only"),
  ],
  ["Target", "", (it) => it.target],
  ["Gateway", "end wide-only", (it) => String(it.gateway)],
  ["Age", "end wide-only", (it) => span(it.age_seconds)],
  ["Read", "end wide-only", (it) => size(it.read_bytes)],
  ["Written", "end wide-only", (it) => size(it.written_bytes)],
];
/** @type {Column<Iscsi["targets"][number]>[]} */
const TARGETS = [
  ["Target", "", (it) => named(it.name)],
  ["Volumes", "", (it) => it.volumes.join(", ") || "—"],
  ["Sessions", "end", (it) => String(it.sessions.length)],
];

/** @param {Iscsi} iscsi @param {Matches} matches */
export function iscsi({ targets, unreachable }, matches) {
  const sessions = targets.flatMap(({ name, sessions }) => sessions.map((it) => ({ ...it, target: name })));
  const silence = `These gateways did not answer, so their sessions are missing: ${unreachable.join(", ")}`;
  return [
    h("p", { class: "problem" }, unreachable.length > 0 && silence),
    table(
      "Sessions",
      SESSIONS,
      sessions.filter((it) => matches(it.initiator, it.target, ...it.addresses)),
      "There are no sessions to show.",
    ),
    table(
      "Targets",
      TARGETS,
      targets.filter((it) => matches(it.name, ...it.volumes)),
      "There are no targets to show. `cuttle iscsi target create` makes one.",
    ),
  ];
}

/** @type {Column<Bucket>[]} */
const BUCKETS = [
  ["Bucket", "", (it) => named(it.name, it.pool, it.public && "anyone may read")],
  ["Owner", "", (it) => it.owner ?? "—"],
  ["Created", "tight wide-only", (it) => when(it.created)],
  ["Objects", "end", (it) => it.objects?.toLocaleString() ?? "—"],
  ["Size", "end", (it) => measured(it.bytes)],
];

/** @param {Bucket[]} all @param {Matches} matches */
export function buckets(all, matches) {
  const rows = all.filter((it) => matches(it.name, it.owner)).sort((a, b) => (b.bytes ?? 0) - (a.bytes ?? 0));
  return [table("Buckets", BUCKETS, rows, "There are no buckets to show.")];
}

/** @param {UserUsage} user */
const stored = (user) => (user.drive ?? 0) + (user.buckets ?? 0);

/** @param {UserUsage} user */
function total(user) {
  if (user.drive === null || user.buckets === null) return "—";
  return user.quota === null
    ? [size(stored(user)), h("span", { class: "muted" }, ", no limit")]
    : usage(stored(user), user.quota);
}

/** @type {Column<UserUsage>[]} */
const USERS = [
  ["User", "", (it) => named(it.name, it.display_name)],
  ["Total", "gauge", total],
  ["Drive", "end", (it) => measured(it.drive)],
  ["Buckets", "end", (it) => measured(it.buckets)],
];

/** @param {UserUsage[]} all @param {Matches} matches */
export function users(all, matches) {
  const rows = all.filter((it) => matches(it.name, it.display_name)).sort((a, b) => stored(b) - stored(a));
  return [table("Usage by user", USERS, rows, "There are no users to show.")];
}
