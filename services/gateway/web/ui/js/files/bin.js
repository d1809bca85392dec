// The recycle bin.

import { may } from "../account/session.js";
import { button, emptyState, h } from "../lib/dom.js";
import { ask, toast } from "../lib/overlays.js";
import { describe, each } from "./actions.js";
import { collectionView } from "./collections.js";
import { announceChange, binned, emptyBin, erase, restore } from "./drive.js";

/** @import { Action, Item } from "./listing.js" */

export function binView() {
  const empty = button("Empty bin", () =>
    confirm("everything in the bin", () => emptyBin().finally(announceChange)),
  );
  empty.hidden = true;
  return collectionView({
    title: "Recycle bin",
    behaviour: { timeLabel: "Deleted", actions },
    empty: emptyState("bin", "The bin is empty", "What you delete waits here, in case you want it back."),
    tools: [empty],
    async fetch() {
      const items = await binned();
      empty.hidden = items.length === 0 || !may("delete");
      return items;
    },
  });
}

/** @param {Item[]} items @returns {Action[]} */
function actions(items) {
  const back = async () => {
    const paths = await each(items, (item) => restore(item.key));
    toast(paths.length === 1 ? `Restored to ${paths[0]}` : `Restored ${describe(items)}`);
  };
  const forGood = () => confirm(describe(items), () => each(items, (item) => erase(item.key)));
  return [
    { label: "Restore", icon: "restore", key: "r", run: back },
    { label: "Delete for good", icon: "bin", key: "Delete", danger: true, run: forGood },
  ];
}

/** @param {string} what @param {() => Promise<unknown>} submit */
function confirm(what, submit) {
  const options = { title: "Delete for good?", confirm: "Delete for good", danger: true, submit };
  return ask(options, h("p", {}, `This erases ${what}. It cannot be undone.`));
}
