// What can be done with files and folders, wherever they are listed.

import { may } from "../account/session.js";
import { field, h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { save } from "../lib/http.js";
import { ask, askName, toast } from "../lib/overlays.js";
import * as drive from "./drive.js";
import { freeName, kindOf } from "./kinds.js";
import { pickFolder } from "./picker.js";
import { TEXT_BYTES_MAX, preview } from "./preview.js";
import { shareDialog } from "./sharing.js";

/** @import { Entry, Place } from "./drive.js" */
/** @import { Action, Behaviour } from "./listing.js" */

/** @type {Behaviour<Entry>} */
export const fileBehaviour = {
  actions,
  picture: (entry) => drive.contentUrl(entry, true),
  open(entry, all) {
    if (entry.folder) location.hash = drive.linkTo(entry);
    else if (may("download")) preview(entry, all, drive.contentUrl);
    else throw new Error("This account may not download files; ask an administrator");
  },
};

/** @param {Entry[]} entries */
function actions(entries) {
  const one = entries.length === 1 ? entries[0] : undefined;
  const [own, writable] = [entries.every((entry) => !entry.share), entries.every((entry) => entry.writable)];
  const starred = entries.every((entry) => entry.favourite);
  const editable =
    one && kindOf(one) === "text" && one.size <= TEXT_BYTES_MAX && may("download") && may("upload");
  const star = () => each(entries, (entry) => drive.setFavourite(entry, !starred));
  /** @type {(Action | false | undefined)[]} */
  const all = [
    may("download") && { label: "Download", icon: "download", key: "d", run: () => download(entries) },
    one && own && may("share") && { label: "Share", icon: "people", key: "s", run: () => shareDialog(one) },
    writable &&
      may("move") && { label: "Move", icon: "move", key: "m", run: () => pickFolder("Move", entries, move) },
    may("upload") && { label: "Copy", icon: "copy", key: "c", run: () => pickFolder("Copy", entries, copy) },
    one && writable && may("move") && { label: "Rename", icon: "edit", key: "F2", run: () => rename(one) },
    editable && writable && { label: "Edit", icon: "text", run: () => edit(one) },
    own && {
      label: starred ? "Remove from favourites" : "Add to favourites",
      icon: "star",
      key: "f",
      run: star,
    },
    one?.note !== undefined && { label: "Show in folder", icon: "folder", run: () => reveal(one) },
    writable &&
      may("delete") && {
        label: "Delete",
        icon: "bin",
        key: "Delete",
        danger: true,
        run: () => remove(entries),
      },
  ];
  return all.filter((action) => !!action);
}

/** @param {{ name: string }[]} entries */
export const describe = (entries) =>
  entries.length === 1 ? `“${entries[0]?.name}”` : count(entries.length, "item");

/**
 * Does `action` to each in turn, and stops at the first failure, saying how far it came.
 * @template {{ name: string }} T
 * @template Result
 * @param {T[]} entries
 * @param {(entry: T) => Promise<Result>} action
 */
export async function each(entries, action) {
  /** @type {Result[]} */
  const results = [];
  try {
    for (const entry of entries) results.push(await action(entry));
    return results;
  } catch (error) {
    if (error instanceof Error && results.length)
      error.message += ` (${results.length} of ${entries.length} done)`;
    throw error;
  } finally {
    drive.announceChange();
  }
}

/**
 * Leaves out what lies in a folder that is also there, as in the results of a search.
 * @param {Entry[]} entries
 */
function outermost(entries) {
  const folders = entries.filter((entry) => entry.folder);
  return entries.filter((entry) => !folders.some((folder) => entry.path.startsWith(`${folder.path}/`)));
}

/** @param {Entry} entry */
function reveal(entry) {
  location.hash = drive.linkTo(drive.parentOf(entry));
}

/** @param {Entry[]} entries */
function download(entries) {
  const [first] = entries;
  save(
    first && entries.length === 1 && !first.folder
      ? drive.contentUrl(first)
      : drive.zipUrl(outermost(entries)),
  );
}

/** @param {Place} parent */
export function newFolder(parent) {
  return askName({ title: "New folder", confirm: "Create" }, (name) =>
    drive.makeFolder(drive.childOf(parent, name)).then(drive.announceChange),
  );
}

/** @param {Place} parent */
export function newTextFile(parent) {
  const name = h("input", {
    value: "Untitled.txt",
    required: true,
    autocomplete: "off",
    spellcheck: "false",
  });
  const text = h("textarea", { rows: 12 });
  const submit = () =>
    drive.writeText(drive.childOf(parent, name.value), text.value).then(drive.announceChange);
  ask(
    { title: "New text file", confirm: "Create", wide: true, submit },
    field("Name", name),
    field("Text", text),
  );
  name.setSelectionRange(0, "Untitled".length);
}

/** @param {Entry} entry */
async function edit(entry) {
  const { text: original, tag } = await drive.readText(entry);
  const text = h("textarea", { rows: 18, spellcheck: "false" }, original);
  // A text area turns every line ending into LF.
  const edited = () => (original.includes("\r\n") ? text.value.replaceAll("\n", "\r\n") : text.value);
  const submit = () => drive.writeText(entry, edited(), tag).then(drive.announceChange);
  await ask({ title: entry.name, confirm: "Save", wide: true, submit }, field("Text", text));
}

/** @param {Entry} entry */
function rename(entry) {
  return askName(
    { title: `Rename ${describe([entry])}`, confirm: "Rename", value: entry.name },
    async (name) => {
      if (name !== entry.name)
        await each([entry], () => drive.move(entry, drive.childOf(drive.parentOf(entry), name)));
    },
  );
}

/** @param {Entry[]} entries @param {Place} folder */
export async function move(entries, folder) {
  const moving = outermost(entries).filter(
    (entry) => drive.linkTo(drive.parentOf(entry)) !== drive.linkTo(folder),
  );
  if (moving.length === 0) return;
  await each(moving, (entry) => drive.move(entry, drive.childOf(folder, entry.name)));
  const undo = () => each(moving, (entry) => drive.move(drive.childOf(folder, entry.name), entry));
  toast(`Moved ${describe(moving)}`, { undo });
}

/** @param {Entry[]} entries @param {Place} folder */
async function copy(entries, folder) {
  const taken = await drive.namesAt(folder);
  await each(outermost(entries), (entry) => {
    const name = freeName(entry.name, taken);
    taken.add(name);
    return drive.copy(entry, drive.childOf(folder, name));
  });
  toast(`Copied ${describe(entries)}`);
}

/** @param {Entry[]} entries */
async function remove(entries) {
  const binned = await each(outermost(entries), async (entry) => ({
    ...entry,
    id: await drive.remove(entry),
  }));
  if (entries.some((entry) => entry.share))
    return toast(`Moved ${describe(binned)} to its owner’s recycle bin`);
  toast(`Moved ${describe(binned)} to the recycle bin`, {
    undo: () => each(binned, ({ id }) => drive.restore(id)),
  });
}
