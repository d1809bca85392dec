// Shows a file without running it: a picture in an `img`, where even SVG has no scripts, and text as text.

import { button, emptyState, explain, fill, h, iconButton } from "../lib/dom.js";
import { size } from "../lib/format.js";
import { present } from "../lib/overlays.js";
import { request, save } from "../lib/http.js";
import { kindOf } from "./kinds.js";

/** @import { Item } from "./listing.js" */
/**
 * @template T
 * @typedef {(item: T, inline?: boolean) => string} Locate gives the address of a file's content
 */

export const TEXT_BYTES_MAX = 1 << 20;

/**
 * @template {Item} T
 * @param {T} item
 * @param {Locate<T>} locate
 */
export function stage(item, locate) {
  const element = h("div", { class: "stage" });
  const download = button("Download", () => save(locate(item)), { icon: "download", style: "primary" });
  /** @param {string} reason */
  const decline = (reason) => fill(element, emptyState("file", "No preview", reason, h("br"), download));
  const on = { error: () => decline("This browser cannot show the file.") };
  const [kind, src] = [kindOf(item), locate(item, true)];
  if (kind === "image") element.append(h("img", { src, alt: item.name, on }));
  else if (kind === "video" || kind === "audio") element.append(h(kind, { src, controls: true, on }));
  else if (kind === "pdf" && navigator.pdfViewerEnabled)
    element.append(h("iframe", { src, title: item.name }));
  else if (kind === "text") {
    readText(item, src).then(
      (text) => element.append(h("pre", { tabindex: 0 }, text)),
      (error) => decline(explain(error)),
    );
  } else decline("Download the file to open it.");
  return element;
}

/** @param {Item} item @param {string} address */
async function readText(item, address) {
  if (item.size <= TEXT_BYTES_MAX) return (await request("GET", address)).text();
  const start = await request("GET", address, { headers: { Range: `bytes=0-${TEXT_BYTES_MAX - 1}` } });
  return `${await start.text()}\n\n… Download the file to read past its first ${size(TEXT_BYTES_MAX)}.`;
}

/**
 * Fills the window with `first`. Arrows go to the other files.
 * @template {Item} T
 * @param {T} first
 * @param {T[]} items
 * @param {Locate<T>} locate
 */
export function preview(first, items, locate) {
  const files = items.filter((item) => !item.folder);
  let at = files.indexOf(first);
  const dialog = h("dialog", { class: "preview", "aria-label": "Preview", tabindex: -1 });
  /** @param {number} step */
  const go = (step) => {
    at = (at + step + files.length) % files.length;
    const file = files[at] ?? first;
    const heading = h(
      "div",
      { class: "heading" },
      h("h2", { class: "clip" }, file.name),
      h("span", { class: "muted clip grow" }, size(file.size)),
      files.length > 1 && iconButton("left", "Previous", () => go(-1)),
      files.length > 1 && iconButton("right", "Next", () => go(1)),
      iconButton("download", "Download", () => save(locate(file))),
      iconButton("close", "Close", () => dialog.close()),
    );
    fill(dialog, heading, stage(file, locate));
    dialog.focus();
  };
  dialog.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step && !(event.target instanceof HTMLMediaElement)) go(step);
  });
  present(dialog);
  go(0);
}
