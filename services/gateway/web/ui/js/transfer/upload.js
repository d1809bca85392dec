// Sends one file, in chunks, through any number of broken connections.
//
// Invariant: only the gateway says how much has arrived, and it is asked after every failure. An upload goes on
// under its old id only with the same content, and the gateway checks the hash before it stores the file.

import { makeFolder } from "../files/drive.js";
import { PROOF, Refusal, address, call, pause } from "../lib/http.js";
import { BLOCK_BYTES, contentHash, hex, read } from "./hash.js";

/** @import { Place } from "../files/drive.js" */
/**
 * @typedef {Place & { id: string, size: number, modified: number, replace: boolean, hash?: string, sent: number }} Plan
 *   all that is needed to go on after a reload, but the file
 * @typedef {{ received: number, entry: object | null, instant: boolean }} Progress
 * @typedef {"waiting" | "checking" | "sending" | "retrying" | "paused" | "interrupted" | "failed" | "instant" | "done"} State
 */

const CHUNK_BYTES = { first: 2 * BLOCK_BYTES, least: 256 << 10 };
const RETRY_MS = { first: 250, most: 4000 };
/** A request that makes no progress for so long is sent again. */
const STALL_MS = 60_000;

export const newId = () => hex(crypto.getRandomValues(new Uint8Array(16)));

export class Upload {
  /** @type {State} */
  state = "waiting";
  problem = "";
  /** Bytes hashed, and bytes on their way or arrived. */
  checked = 0;
  sent = 0;
  /** Whether the gateway may hold a part of it. */
  begun = false;
  #stopping = new AbortController();
  #chunkBytes = CHUNK_BYTES.first;
  /** @type {File | undefined} */
  #checkedFile;

  /**
   * @param {Plan} plan
   * @param {File | undefined} file none for an empty folder
   * @param {(upload: Upload) => void} changed
   */
  constructor(plan, file, changed) {
    this.plan = plan;
    this.file = file;
    this.changed = changed;
    this.sent = plan.sent;
    this.size = plan.size;
    this.name = plan.path.slice(plan.path.lastIndexOf("/") + 1);
  }

  get finished() {
    return this.state === "done" || this.state === "instant";
  }

  get busy() {
    return ["waiting", "checking", "sending", "retrying"].includes(this.state);
  }

  /** @param {State} state */
  enter(state) {
    this.state = state;
    this.changed(this);
  }

  stop() {
    this.#stopping.abort();
    this.enter("paused");
  }

  /** Frees what the gateway holds of it. */
  async discard() {
    if (this.begun) await call("DELETE", address(`/api/uploads/${this.plan.id}`, { share: this.plan.share }));
    this.begun = false;
  }

  /** Returns once it has finished, failed or been stopped. */
  async run() {
    const { signal } = (this.#stopping = new AbortController());
    this.enter("checking");
    for (let wait = RETRY_MS.first; !signal.aborted; wait = Math.min(2 * wait, RETRY_MS.most)) {
      try {
        const instant = await (this.file
          ? this.#send(this.file, signal)
          : makeFolder(this.plan, true).then(() => false));
        this.sent = this.size;
        return this.enter(instant ? "instant" : "done");
      } catch (error) {
        if (signal.aborted) return;
        if (!this.#recovers(error)) {
          this.problem = error instanceof Error ? error.message : String(error);
          return this.enter("failed");
        }
        this.enter("retrying");
        await pause(wait, signal);
      }
    }
  }

  /** @param {unknown} error */
  #recovers(error) {
    if (!(error instanceof Refusal)) return false;
    // A proxy's limit on bodies.
    if (error.status === 413 && error.code === "unknown" && this.#chunkBytes > CHUNK_BYTES.least) {
      this.#chunkBytes /= 2;
      return true;
    }
    return error.transient || error.code === "wrong_offset";
  }

  /**
   * Returns whether its hash was enough.
   * @param {File} file
   * @param {AbortSignal} signal
   */
  async #send(file, signal) {
    if (this.#checkedFile !== file) await this.#check(file, signal);
    const { id, share, path, size, modified, replace, hash } = this.plan;
    const query = {
      share,
      path,
      size,
      modified: Math.max(0, Math.floor(modified / 1000)),
      replace,
      hash,
      parents: true,
    };
    /** @param {number} [offset] */
    const url = (offset) => address(`/api/uploads/${id}`, { ...query, offset });
    this.begun = true;
    let progress = await this.#exchange("POST", url(), null, signal);
    while (!progress.entry) {
      const offset = (this.sent = this.plan.sent = progress.received);
      this.enter("sending");
      const chunk = await read(file, offset, this.#chunkBytes - (offset % this.#chunkBytes));
      progress = await this.#exchange("PUT", url(offset), chunk, signal);
    }
    return progress.instant;
  }

  /** @param {File} file @param {AbortSignal} signal */
  async #check(file, signal) {
    const hash = await contentHash(file, signal, (bytes) => {
      this.checked = bytes;
      this.changed(this);
    });
    const same =
      file.size === this.plan.size &&
      (hash ? hash === this.plan.hash : file.lastModified === this.plan.modified);
    if (this.begun && !same) {
      await this.discard();
      Object.assign(this.plan, { id: newId(), sent: 0 });
    }
    signal.throwIfAborted();
    Object.assign(this.plan, { hash, size: (this.size = file.size), modified: file.lastModified });
    this.#checkedFile = file;
  }

  /**
   * `fetch` cannot tell how much of a body has gone.
   * @param {string} method
   * @param {string} url
   * @param {ArrayBuffer | null} chunk
   * @param {AbortSignal} signal
   * @returns {Promise<Progress>}
   */
  async #exchange(method, url, chunk, signal) {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    let stall = setTimeout(abort, STALL_MS);
    request.upload.addEventListener("progress", ({ loaded }) => {
      clearTimeout(stall);
      stall = setTimeout(abort, STALL_MS);
      this.sent = this.plan.sent + loaded;
      this.changed(this);
    });
    request.open(method, url);
    for (const [name, value] of Object.entries(PROOF)) request.setRequestHeader(name, value);
    signal.addEventListener("abort", abort);
    await new Promise((resolve) => {
      request.addEventListener("loadend", resolve);
      request.send(chunk && new Blob([chunk]));
    });
    signal.removeEventListener("abort", abort);
    clearTimeout(stall);
    if (request.status === 0) throw Refusal.unreachable();
    if (request.status !== 200) throw Refusal.from(request.status, request.responseText);
    return JSON.parse(request.responseText);
  }
}
