// The uploads of this page: a few run at once, and those that were under way are remembered across a reload.
// A page cannot open a file by itself, so an interrupted upload goes on when its file is chosen again.

import { may, me } from "../account/session.js";
import { announceChange, below, namesAt } from "../files/drive.js";
import { freeName } from "../files/kinds.js";
import { h, select } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { Refusal } from "../lib/http.js";
import { ask } from "../lib/overlays.js";
import { recall, remember } from "../lib/preferences.js";
import { pick } from "./chosen.js";
import { Upload, newId } from "./upload.js";

/** @import { Place } from "../files/drive.js" */
/** @import { Chosen } from "./chosen.js" */
/** @import { Plan } from "./upload.js" */

/** A browser opens six connections to a host, and browsing needs some. */
const RUNNING_MAX = 3;
const REMEMBERED_MAX = 50;

/** @type {Upload[]} */
export let uploads = [];
let running = 0;
let redraw = () => {};

const storageKey = () => `uploads.${me.username}`;
const remembered = () => recall(storageKey(), /** @type {Plan[]} */ ([]));
/** @param {Place} place */
const keyOf = ({ share, path }) => `${share ?? ""}:${path.normalize()}`;

/** @param {() => void} onChange */
export function start(onChange) {
  redraw = onChange;
  uploads = remembered().map((plan) => Object.assign(new Upload(plan, undefined, changed), { begun: true }));
  for (const upload of uploads) upload.enter("interrupted");
  addEventListener("beforeunload", (event) => {
    if (uploads.some((upload) => upload.busy)) event.preventDefault();
  });
}

/** @param {Place} folder @param {Chosen[]} chosen */
export async function upload(folder, chosen) {
  if (chosen.length === 0) return;
  const plans = await resolveClashes(folder, chosen);
  const unfinished = new Map(uploads.filter((old) => !old.finished).map((old) => [keyOf(old.plan), old]));
  for (const { path, file, replace } of plans) {
    const place = below(folder, path);
    const old = unfinished.get(keyOf(place));
    if (old && file && !old.busy) {
      old.plan.replace = replace;
      resume(Object.assign(old, { file }));
    } else {
      const plan = {
        ...place,
        id: newId(),
        size: file?.size ?? 0,
        modified: file?.lastModified ?? 0,
        replace,
        sent: 0,
      };
      uploads.push(new Upload(plan, file, changed));
    }
  }
  advance();
}

/** @param {Upload} stopped */
export function resume(stopped) {
  stopped.enter("waiting");
  advance();
}

/** @param {Upload} interrupted */
export async function chooseAgain(interrupted) {
  const file = (await pick("file"))[0]?.file;
  if (!file) return;
  if (file.size !== interrupted.size)
    throw new Error(`That is not the same file; choose “${interrupted.name}”, or cancel it`);
  resume(Object.assign(interrupted, { file }));
}

/** @param {Upload} unwanted */
export async function cancel(unwanted) {
  unwanted.stop();
  await unwanted.discard().catch((error) => {
    // Its folder is no longer shared. What was sent expires by itself.
    if (!(error instanceof Refusal) || error.transient) throw error;
  });
  uploads = uploads.filter((other) => other !== unwanted);
  record(unwanted.plan, false);
  redraw();
}

/** Empties the list, after asking if that cancels anything. */
export async function clear() {
  const unfinished = uploads.filter((other) => !other.finished);
  if (unfinished.some((other) => other.state !== "failed")) {
    const question = {
      title: `Stop ${count(unfinished.length, "upload")}?`,
      confirm: "Stop uploading",
      danger: true,
    };
    if (!(await ask(question, h("p", {}, "Files that have finished stay. The rest are not stored.")))) return;
  }
  const dropped = uploads.filter((other) => !other.finished);
  for (const other of dropped) other.stop();
  for (const other of dropped.filter(({ begun }) => begun)) await cancel(other);
  uploads = [];
  redraw();
}

function advance() {
  redraw();
  for (const next of uploads) {
    if (running === RUNNING_MAX) return;
    if (next.state !== "waiting") continue;
    running++;
    next.run().finally(() => {
      running--;
      advance();
      if (running === 0) announceChange();
    });
  }
}

/** @param {Upload} changing */
function changed(changing) {
  if (changing.finished) record(changing.plan, false);
  else if (changing.state === "sending" && changing.sent === changing.plan.sent) record(changing.plan, true);
  redraw();
}

/**
 * Other tabs keep theirs in the same list.
 * @param {Plan} plan
 * @param {boolean} keep
 */
function record(plan, keep) {
  const others = remembered().filter((other) => keyOf(other) !== keyOf(plan));
  const plans = keep ? [...others, plan].slice(-REMEMBERED_MAX) : others;
  remember(storageKey(), plans.length ? plans : null);
}

/**
 * Asks what to do about names that are taken.
 * @param {Place} folder
 * @param {Chosen[]} chosen
 */
async function resolveClashes(folder, chosen) {
  /** @param {Chosen} item */
  const top = ({ path }) => path.split("/", 1)[0] ?? path;
  const taken = may("list") ? await namesAt(folder) : new Set();
  const clashes = new Set(chosen.map(top).filter((name) => taken.has(name.normalize())));
  if (clashes.size === 0) return chosen.map((item) => ({ ...item, replace: false }));

  const choice = select({ keep: "Keep both", replace: "Replace, and merge folders", skip: "Skip" });
  choice.ariaLabel = "What to do";
  const subject = clashes.size === 1 ? `“${[...clashes][0]}” is` : `${clashes.size} of these names are`;
  const warning = h(
    "p",
    {},
    `${subject} already in this folder. A file that is replaced does not go to the recycle bin.`,
  );
  if (!(await ask({ title: "Already here", confirm: "Continue" }, warning, choice))) return [];

  for (const item of chosen) taken.add(top(item).normalize());
  const renamed = new Map();
  for (const name of clashes) taken.add(renamed.set(name, freeName(name, taken)).get(name).normalize());
  return chosen.flatMap((item) => {
    if (!clashes.has(top(item))) return [{ ...item, replace: false }];
    if (choice.value === "skip") return [];
    if (choice.value === "replace") return [{ ...item, replace: true }];
    return [{ ...item, path: renamed.get(top(item)) + item.path.slice(top(item).length), replace: false }];
  });
}
