// The drive's REST routes, as functions.

import { address, call, request } from "../lib/http.js";
import { namesIn, routeTo } from "../lib/routes.js";

/** @import { Item } from "./listing.js" */
/**
 * @typedef {{ share?: string, path: string }} Place among one's own files, or in the shared folder with that id
 * @typedef {Omit<Item, "key"> & { path: string }} Stored an entry as the gateway sends it
 * @typedef {Item & Place & { writable: boolean }} Entry
 * @typedef {{ id: string, path: string, owner: string, user: string, writable: boolean }} Grant
 * @typedef {{ token: string, url: string, path: string, expires: number | null, has_password: boolean }} Link
 */

/** A gateway takes a head of 64 KiB over HTTP/2. */
const URL_LENGTH_MAX = 60_000;
const ZIP_PATHS_MAX = 1000;

/** @param {Place} place */
const only = ({ share, path }) => ({ share, path });

/** @param {Place} place @returns {Place} */
export const parentOf = ({ share, path }) => ({ share, path: path.slice(0, path.lastIndexOf("/")) || "/" });

/**
 * @param {Place} place
 * @param {string} path one name or several
 * @returns {Place}
 */
export const below = (place, path) => ({
  share: place.share,
  path: `${place.path.replace(/\/$/, "")}/${path}`,
});

/** @param {Place} place @param {string} name */
export function childOf(place, name) {
  if (name.includes("/")) throw new Error("A name cannot contain “/”; leave it out");
  if (!name.trim()) throw new Error("A name cannot be empty; type one");
  return below(place, name);
}

/**
 * The address of a folder's page.
 * @param {Place} place
 */
export const linkTo = ({ share, path }) =>
  routeTo([...(share ? ["shared", share] : ["files"]), ...namesIn(path)]);

/**
 * The folder that holds `path`, in words.
 * @param {string} path
 */
export const whereIs = (path) => ["My files", ...namesIn(path).slice(0, -1)].join(" / ");

/** Has the page load again at once, rather than when the gateway's notice comes. */
export function announceChange() {
  dispatchEvent(new Event("drive-changed"));
}

/** @param {Place} place */
export const contentUrl = (place, inline = false) =>
  address("/api/files/content", { ...only(place), inline });

/** @param {Place[]} places all in one drive or shared folder */
export function zipUrl(places, route = "/api/files/zip") {
  const query = new URLSearchParams(places.map(({ path }) => ["path", path]));
  if (places[0]?.share) query.set("share", places[0].share);
  if (places.length > ZIP_PATHS_MAX || `${query}`.length > URL_LENGTH_MAX) {
    throw new Error("That is too many items to name in one download; download their folder instead");
  }
  return `${route}?${query}`;
}

/** @param {Stored} entry @returns {Entry} */
const located = (entry) => ({ ...entry, key: entry.path, writable: true, note: whereIs(entry.path) });

/**
 * @param {Place} place
 * @returns {Promise<{ root: string, writable: boolean, entries: Entry[] }>}
 */
export async function list(place) {
  /** @type {{ root: string, writable: boolean, entries: Stored[] }} */
  const { root, writable, entries } = await call("GET", address("/api/files", only(place)));
  const placed = entries.map((entry) => ({ ...entry, key: entry.path, share: place.share, writable }));
  return { root: root || "My files", writable, entries: placed };
}

/**
 * With their accents composed, as `freeName` expects.
 * @param {Place} place
 */
export const namesAt = async (place) =>
  new Set((await list(place)).entries.map(({ name }) => name.normalize()));

/** @param {string} q */
export async function search(q) {
  /** @type {{ entries: Stored[], complete: boolean }} */
  const { entries, complete } = await call("GET", address("/api/files/search", { q }));
  return { entries: entries.map(located), truncated: !complete };
}

/**
 * The drive's version, once it is another than `since`.
 * @param {string | undefined} share
 * @param {number | undefined} since
 * @param {AbortSignal} signal
 */
export async function changes(share, since, signal) {
  /** @type {{ version: number }} */
  const { version } = await call("GET", address("/api/changes", { share, since }), undefined, signal);
  return version;
}

/** @param {Place} place */
export const makeFolder = (place, parents = false) =>
  call("POST", address("/api/files/folder", { ...only(place), parents }));

/** @param {Place} from @param {Place} to */
export const move = (from, to) => call("POST", "/api/files/move", { from: only(from), to: only(to) });

/** @param {Place} from @param {Place} to */
export const copy = (from, to) => call("POST", "/api/files/copy", { from: only(from), to: only(to) });

/** @param {Place} place */
export async function readText(place) {
  const response = await request("GET", contentUrl(place));
  const bytes = await response.arrayBuffer();
  try {
    const text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
    return { text, tag: response.headers.get("ETag") ?? "" };
  } catch {
    throw new Error("This file is not UTF-8, so saving it here would damage it; download it to edit it");
  }
}

/**
 * @param {Place} place
 * @param {string} text
 * @param {string} [tag] of the one file that it may replace
 */
export const writeText = (place, text, tag) =>
  request("PUT", contentUrl(place), { body: text, headers: tag ? { "If-Match": tag } : {} });

/** @returns {Promise<Entry[]>} */
export const favourites = async () =>
  /** @type {Stored[]} */ (await call("GET", "/api/favourites")).map(located);

/** @param {Place} place @param {boolean} favourite */
export const setFavourite = (place, favourite) =>
  call(favourite ? "PUT" : "DELETE", address("/api/favourites", only(place)));

/**
 * Returns its id in the recycle bin.
 * @param {Place} place
 */
export const remove = async (place) =>
  /** @type {{ id: string }} */ (await call("DELETE", address("/api/files", only(place)))).id;

/** @returns {Promise<Item[]>} with their ids as keys */
export async function binned() {
  /** @type {(Stored & { id: string, deleted: number, expires: number })[]} */
  const items = await call("GET", "/api/bin");
  return items.map((item) => {
    const days = Math.max(1, Math.round((item.expires - Date.now() / 1000) / 86400));
    const note = `${whereIs(item.path)} · kept for ${days} more ${days === 1 ? "day" : "days"}`;
    return { ...item, key: item.id, modified: item.deleted, note };
  });
}

/**
 * Returns the path that it now has.
 * @param {string} id
 */
export const restore = async (id) =>
  /** @type {Stored} */ (await call("POST", `/api/bin/${id}/restore`)).path;

/** @param {string} id */
export const erase = (id) => call("DELETE", `/api/bin/${id}`);

export const emptyBin = () => call("DELETE", "/api/bin");

/** @returns {Promise<Link[]>} */
export const links = () => call("GET", "/api/links");

/**
 * @param {string} path
 * @param {number | undefined} seconds
 * @param {string | undefined} password
 */
export const makeLink = (path, seconds, password) =>
  call("POST", "/api/links", { path, expires_in: seconds, password });

/** @param {string} token */
export const removeLink = (token) => call("DELETE", `/api/links/${token}`);

/** @returns {Promise<Grant[]>} */
export const grants = () => call("GET", "/api/shares");

/**
 * @param {string} path
 * @param {string} user
 * @param {boolean} writable
 */
export const grant = (path, user, writable) => call("POST", "/api/shares", { path, user, writable });

/** @param {string} id */
export const endGrant = (id) => call("DELETE", `/api/shares/${id}`);

/**
 * The folders that others share with this user.
 * @returns {Promise<Entry[]>}
 */
export async function received() {
  /** @type {(Grant & { modified: number })[]} */
  const shares = await call("GET", "/api/shared");
  return shares.map(({ id, path, owner, writable, modified }) => {
    const note = `From ${owner} · ${writable ? "Can edit" : "View only"}`;
    return {
      key: id,
      share: id,
      path: "/",
      name: path.slice(1),
      folder: true,
      size: 0,
      modified,
      writable,
      note,
    };
  });
}
