// The page of one folder: its path, its files, and every way of adding to it.

import { may } from "../account/session.js";
import { button, emptyState, fill, h } from "../lib/dom.js";
import { icon } from "../lib/icons.js";
import { attempt, menu } from "../lib/overlays.js";
import { namesIn } from "../lib/routes.js";
import { dropped, pick } from "../transfer/chosen.js";
import { upload } from "../transfer/queue.js";
import { fileBehaviour, move, newFolder, newTextFile } from "./actions.js";
import { linkTo, list, parentOf } from "./drive.js";
import { Listing } from "./listing.js";

/** @import { Command } from "../lib/overlays.js" */
/** @import { View } from "../shell.js" */
/** @import { Entry, Place } from "./drive.js" */

const ENTRIES_TYPE = "application/x-cuttle-entries";
/**
 * What is being dragged from this page.
 * @type {Entry[]}
 */
let dragged = [];

/** @param {Place} place @returns {View} */
export function folderView(place) {
  let writable = false;
  const crumbs = h("nav", { class: "crumbs", "aria-label": "Path" });
  const heading = h("div", { class: "heading" }, crumbs);
  /** @type {Listing<Entry>} */
  const listing = new Listing(heading, {
    ...fileBehaviour,
    decorate(entry, row) {
      row.draggable = entry.writable && may("move");
      row.addEventListener("dragstart", (event) => {
        dragged = listing.selection.some(({ key }) => key === entry.key) ? listing.selection : [entry];
        event.dataTransfer?.setData(ENTRIES_TYPE, "");
      });
      if (entry.folder) acceptDrops(row, entry, () => writable);
    },
  });
  /** @param {"files" | "folder"} what */
  const choose = async (what) => upload(place, await pick(what));
  /** @type {(Command & { needs: "upload" | "mkdir" })[]} */
  const additions = [
    { label: "Upload files", icon: "upload", needs: "upload", run: () => choose("files") },
    { label: "Upload a folder", icon: "folder", needs: "upload", run: () => choose("folder") },
    { label: "New folder", icon: "newFolder", needs: "mkdir", run: () => newFolder(place) },
    { label: "New text file", icon: "text", needs: "upload", run: () => newTextFile(place) },
  ];
  const allowed = additions.filter(({ needs }) => may(needs));
  const add = button("New", (pressed) => menu(pressed, allowed), { icon: "plus", style: "primary" });
  const send = button("Upload", () => attempt(() => choose("files")), { icon: "upload", style: "wide-only" });
  const empty = h("div");
  const scroll = h("div", { class: "scroll" }, listing.element, empty);
  add.hidden = send.hidden = true;
  heading.append(listing.layoutButton(), send, add);
  acceptDrops(scroll, place, () => writable);
  let drawn = "";

  return {
    title: namesIn(place.path).at(-1) ?? (place.share ? "Shared with me" : "My files"),
    content: [heading, listing.bar, scroll],
    live: true,
    share: place.share,
    focus: () => listing.focus(),
    keys: {
      Backspace: () => place.path !== "/" && (location.hash = linkTo(parentOf(place))),
      u: () => send.hidden || send.click(),
      n: () => writable && may("mkdir") && newFolder(place),
    },
    async load() {
      const folder = await list(place);
      writable = folder.writable;
      add.hidden = !writable || allowed.length === 0;
      send.hidden = !writable || !may("upload");
      if (drawn !== (drawn = `${writable} ${folder.root}`)) drawCrumbs(crumbs, place, folder.root, writable);
      const hint = send.hidden
        ? "Nothing has been put here yet."
        : "Drop files or folders here, or add some with New.";
      fill(empty, folder.entries.length === 0 && emptyState("folder", "This folder is empty", hint));
      listing.show(folder.entries);
    },
  };
}

/**
 * @param {HTMLElement} crumbs
 * @param {Place} place
 * @param {string} root
 * @param {boolean} writable
 */
function drawCrumbs(crumbs, place, root, writable) {
  const names = [root, ...namesIn(place.path)];
  const above = names.slice(0, -1).flatMap((name, depth) => {
    const folder = { share: place.share, path: `/${names.slice(1, depth + 1).join("/")}` };
    // A deep path shows its root and its end.
    if (depth > 0 && depth < names.length - 3) return [];
    const link = h(
      "a",
      { class: "clip", href: linkTo(folder) },
      depth > 1 && depth === names.length - 3 ? `…/${name}` : name,
    );
    acceptDrops(link, folder, () => writable);
    return [link, icon("right")];
  });
  fill(
    crumbs,
    ...above,
    h("h1", { class: "clip" }, names.at(-1)),
    !writable && h("span", { class: "badge" }, "View only"),
  );
}

/**
 * Has `target` take files from outside, and entries from the list, into `folder`.
 * @param {HTMLElement} target
 * @param {Place} folder
 * @param {() => boolean} isWritable
 */
function acceptDrops(target, folder, isWritable) {
  /** @param {DragEvent} event */
  const takes = ({ dataTransfer }) => {
    if (!isWritable()) return false;
    if (!dataTransfer?.types.includes(ENTRIES_TYPE))
      return may("upload") && !!dataTransfer?.types.includes("Files");
    return dragged.every((entry) => entry.path !== folder.path && parentOf(entry).path !== folder.path);
  };
  const unmark = () => document.querySelector(".drop-target")?.classList.remove("drop-target");
  target.addEventListener("dragover", (event) => {
    if (event.defaultPrevented || !takes(event)) return;
    event.preventDefault();
    unmark();
    target.classList.add("drop-target");
  });
  target.addEventListener("dragleave", unmark);
  target.addEventListener("drop", (event) => {
    unmark();
    const transfer = event.dataTransfer;
    if (event.defaultPrevented || !transfer || !takes(event)) return;
    event.preventDefault();
    if (transfer.types.includes(ENTRIES_TYPE)) attempt(() => move(dragged, folder));
    else attempt(async () => upload(folder, await dropped(transfer)));
  });
}
