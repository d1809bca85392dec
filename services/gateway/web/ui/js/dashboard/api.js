// What `/api/cluster` answers. `/api/openapi.json` explains each field.

/**
 * @typedef {{ reads: number, writes: number, read_bytes: number, written_bytes: number,
 *   read_latency: number | null, write_latency: number | null }} Traffic
 * @typedef {{ time: number, traffic: Traffic, network_received_bytes: number, network_sent_bytes: number }} Sample
 * @typedef {{ code: string, severity: "warning" | "error", message: string, remedy: string }} Warning
 * @typedef {Record<"total" | "active" | "clean" | "peering" | "degraded" | "recovering" | "backfilling" |
 *   "remapped" | "stale" | "inconsistent" | "stalled" | "scrubbing", number>} Pgs
 * @typedef {{ bytes_done: number, bytes_left: number, bytes_per_second: number,
 *   seconds_left: number | null }} Recovery
 * @typedef {{ level: string, name: string }} Place
 * @typedef {{ id: number, up: boolean, out: boolean, full: boolean, class: string, location: Place[],
 *   capacity_bytes: number, used_bytes: number, pgs: number, load: number, cpu_cores: number, memory_bytes: number,
 *   network_bytes: number, traffic: Traffic }} Osd
 * @typedef {{ name: string, redundancy: string, failure_domain: string, device_class: string | null,
 *   quota_bytes: number | null, objects: number, used_bytes: number, available_bytes: number, pgs: Pgs }} Pool
 * @typedef {{ health: "ok" | "warning" | "error", warnings: Warning[], capacity_bytes: number, used_bytes: number,
 *   pgs: Pgs, recovery: Recovery | null, monitors: { address: string, leader: boolean, in_quorum: boolean }[],
 *   osds: Osd[], pools: Pool[] }} Status
 * @typedef {{ name: string, kind: string, pool: string, size: number, used_bytes: number, claim: string | null,
 *   users: string[], traffic: Traffic }} Volume
 * @typedef {{ gateway: number, initiator: string, addresses: string[], account: string | null, read_only: boolean,
 *   age_seconds: number, read_bytes: number, written_bytes: number }} Session
 * @typedef {{ targets: { name: string, volumes: string[], sessions: Session[] }[], unreachable: number[] }} Iscsi
 * @typedef {{ name: string, owner: string | null, pool: string | null, public: boolean, created: number,
 *   objects: number | null, bytes: number | null }} Bucket
 * @typedef {{ name: string, display_name: string, quota: number | null, drive: number | null,
 *   buckets: number | null }} UserUsage
 */

import { call } from "../lib/http.js";

/** Longer than the gateway takes to give up, so that this ends only what the network has lost. */
const PATIENCE_MS = 30_000;

/**
 * @template T
 * @param {string} path below `/api/cluster`
 * @param {AbortSignal} left
 * @returns {Promise<T>}
 */
export const ask = (path, left) =>
  call("GET", `/api/cluster${path}`, undefined, AbortSignal.any([left, AbortSignal.timeout(PATIENCE_MS)]));
