// A dialog in which to choose the folder that something is moved or copied to.

import { may } from "../account/session.js";
import { fill, h, iconButton } from "../lib/dom.js";
import { icon } from "../lib/icons.js";
import { ask, askName, attempt } from "../lib/overlays.js";
import { namesIn } from "../lib/routes.js";
import { childOf, list, makeFolder, parentOf, received } from "./drive.js";

/** @import { IconName } from "../lib/icons.js" */
/** @import { Entry, Place } from "./drive.js" */

/**
 * @param {string} verb
 * @param {Entry[]} entries
 * @param {(entries: Entry[], folder: Place) => Promise<unknown>} submit
 */
export function pickFolder(verb, entries, submit) {
  const [first] = entries;
  /** @type {Place} */
  let here = first?.writable ? parentOf(first) : { path: "/" };
  const title = h("h3", { class: "clip grow" });
  const folders = h("div", { class: "picker" });
  const up = iconButton("left", "Go up", () => go(here.path === "/" ? { path: "/" } : parentOf(here)));
  const add = iconButton("newFolder", "New folder", () =>
    askName({ title: "New folder", confirm: "Create" }, async (name) => {
      await makeFolder(childOf(here, name));
      await go(childOf(here, name));
    }),
  );
  add.hidden = !may("mkdir");

  /**
   * @param {Place} place
   * @param {string} name
   * @param {IconName} picture
   */
  const row = (place, name, picture) => {
    const disabled = entries.some((entry) => entry.share === place.share && entry.path === place.path);
    const attributes = { type: "button", disabled, on: { click: () => go(place) } };
    return h("button", attributes, icon(picture), h("span", { class: "clip" }, name));
  };
  /** @param {Place} place */
  const go = (place) =>
    attempt(async () => {
      here = place;
      const top = !place.share && place.path === "/";
      const [folder, shares] = await Promise.all([list(place), top ? received() : []]);
      if (here !== place) return;
      const inside = folder.entries
        .filter((entry) => entry.folder)
        .sort((a, b) => a.name.localeCompare(b.name));
      const rows = [
        ...inside.map((entry) => row(entry, entry.name, "folder")),
        ...shares.filter((share) => share.writable).map((share) => row(share, share.name, "people")),
      ];
      fill(title, namesIn(place.path).at(-1) ?? folder.root);
      fill(folders, ...rows, rows.length === 0 && h("p", { class: "muted" }, "No folders in here"));
      up.disabled = top;
      (rows.find((choice) => !choice.disabled) ?? up).focus();
    });

  const subject = entries.length === 1 ? `“${first?.name}”` : `${entries.length} items`;
  const options = {
    title: `${verb} ${subject}`,
    confirm: `${verb} here`,
    submit: () => submit(entries, here),
  };
  const answer = ask(options, h("div", { class: "line" }, up, title, add), folders);
  go(here);
  return answer;
}
