// Shows the uploads' progress in a corner of every page.

import { button, explain, fill, h, iconButton } from "../lib/dom.js";
import { count, size } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { attempt } from "../lib/overlays.js";
import * as queue from "./queue.js";

/** @import { Upload } from "./upload.js" */

/** Those that need attention come first, so a folder of many files costs no more to draw than a few. */
const ROWS_MAX = 50;
const DRAW_MS = 100;
const URGENCY = [
  "failed",
  "interrupted",
  "retrying",
  "sending",
  "checking",
  "paused",
  "waiting",
  "instant",
  "done",
];

const title = h("h3", { class: "clip grow", role: "status" });
const total = h("progress", { "aria-label": "All uploads" });
const list = h("ul", { class: "records" });
const tray = h("section", { class: "tray", "aria-label": "Uploads", hidden: true });
const close = iconButton("close", "Close uploads", () => attempt(queue.clear));
/** @type {Map<Upload, { row: HTMLElement, update: () => void }>} */
let rows = new Map();

export function startTray() {
  const fold = iconButton("down", "Show or hide the uploads", () => {
    list.hidden = !list.hidden;
    fill(fold, icon(list.hidden ? "up" : "down"));
  });
  fill(tray, h("header", {}, title, fold, close), total, list);
  document.body.append(tray);
  let timer = 0;
  queue.start(() => {
    timer ||= setTimeout(() => {
      timer = 0;
      draw();
    }, DRAW_MS);
  });
}

function draw() {
  const { uploads } = queue;
  const finished = uploads.filter((upload) => upload.finished).length;
  const busy = uploads.filter((upload) => upload.busy).length;
  const stopped = uploads.length - finished - busy;
  tray.hidden = uploads.length === 0;
  if (busy) title.textContent = `Uploading ${count(busy, "item")}`;
  else
    title.textContent = stopped
      ? `${count(stopped, "upload")} not finished`
      : `${count(finished, "upload")} complete`;
  total.hidden = busy === 0;
  total.max = uploads.reduce((sum, upload) => sum + upload.size + 1, 0) || 1;
  total.value = uploads.reduce((sum, upload) => sum + upload.sent + +upload.finished, 0);

  const urgent = new Set(
    uploads.toSorted((a, b) => URGENCY.indexOf(a.state) - URGENCY.indexOf(b.state)).slice(0, ROWS_MAX),
  );
  const old = rows;
  rows = new Map(
    uploads.filter((upload) => urgent.has(upload)).map((upload) => [upload, old.get(upload) ?? row(upload)]),
  );
  for (const [upload, { row }] of old) if (!rows.has(upload)) row.remove();
  for (const { row, update } of rows.values()) {
    if (!row.isConnected) list.append(row);
    update();
  }
}

/** @param {Upload} upload */
function row(upload) {
  const [state, progress] = [
    h("p", { class: "state" }),
    h("progress", { max: upload.size || 1, "aria-label": upload.name }),
  ];
  const words = h("div", { class: "grow" }, h("p", { class: "clip" }, upload.name), state, progress);
  const element = h("li", { "aria-label": upload.name });
  const cancel = iconButton("close", `Cancel ${upload.name}`, () => attempt(() => queue.cancel(upload)));
  const pause = iconButton("pause", `Pause ${upload.name}`, () => upload.stop());
  const resume = iconButton("play", `Resume ${upload.name}`, () => queue.resume(upload));
  const choose = button("Choose file", () => attempt(() => queue.chooseAgain(upload)));
  const done = h("span", { class: "done" }, icon("check"));
  element.append(words, pause, resume, choose, cancel, done);
  const update = () => {
    element.dataset.state = upload.state;
    state.textContent = status(upload);
    progress.value = upload.state === "checking" ? upload.checked : upload.sent;
    progress.hidden = upload.finished || upload.state === "failed" || upload.state === "waiting";
    pause.hidden = !upload.busy;
    resume.hidden = upload.state !== "paused" && upload.state !== "failed";
    choose.hidden = upload.state !== "interrupted";
    cancel.hidden = upload.finished;
    done.hidden = !upload.finished;
  };
  return { row: element, update };
}

/** @param {Upload} upload */
function status(upload) {
  const amount = `${size(upload.sent)} of ${size(upload.size)}`;
  return {
    waiting: "Waiting",
    checking: "Checking the file",
    sending: amount,
    retrying: `${amount} · Reconnecting`,
    paused: `${amount} · Paused`,
    interrupted: `${amount} · Choose it again to go on`,
    failed: explain(upload.problem),
    instant: `${size(upload.size)} · Instant, as you had it already`,
    done: size(upload.size),
  }[upload.state];
}
