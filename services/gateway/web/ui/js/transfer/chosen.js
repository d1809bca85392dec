// Gathers the files and folders that a user drops or picks.

import { h } from "../lib/dom.js";

/** @typedef {{ path: string, file?: File }} Chosen relative to where it goes; with no file, an empty folder */

/**
 * Must be called during the drop event, after which its items are gone.
 * @param {DataTransfer} transfer
 */
export async function dropped(transfer) {
  const items = [...transfer.items].filter((item) => item.kind === "file");
  const roots = items.map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  /** @type {Chosen[]} */
  const chosen = [];
  for (const { entry, file } of roots) {
    if (entry?.isDirectory) await walk(entry, entry.name, chosen);
    else if (file) chosen.push({ path: file.name, file });
  }
  return chosen;
}

/**
 * @param {FileSystemEntry} entry
 * @param {string} path
 * @param {Chosen[]} chosen
 */
async function walk(entry, path, chosen) {
  if (entry.isFile) {
    const file = await new Promise((resolve, reject) =>
      /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject),
    );
    chosen.push({ path, file });
    return;
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  const before = chosen.length;
  for (;;) {
    // Each call gives only some of them.
    /** @type {FileSystemEntry[]} */
    const children = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (children.length === 0) break;
    for (const child of children) await walk(child, `${path}/${child.name}`, chosen);
  }
  if (chosen.length === before) chosen.push({ path });
}

/**
 * Opens the browser's chooser.
 * @param {"file" | "files" | "folder"} what
 * @returns {Promise<Chosen[]>}
 */
export function pick(what) {
  const input = h("input", {
    type: "file",
    multiple: what === "files",
    webkitdirectory: what === "folder",
    hidden: true,
  });
  return new Promise((resolve) => {
    const finish = () => {
      resolve([...(input.files ?? [])].map((file) => ({ path: file.webkitRelativePath || file.name, file })));
      input.remove();
    };
    input.addEventListener("change", finish);
    input.addEventListener("cancel", finish);
    document.body.append(input);
    input.click();
  });
}
