// Pages that gather entries from several folders: a search, the favourites, and what others have shared.

import { may } from "../account/session.js";
import { emptyState, fill, h } from "../lib/dom.js";
import { save } from "../lib/http.js";
import { fileBehaviour } from "./actions.js";
import { favourites, linkTo, received, search, zipUrl } from "./drive.js";
import { Listing } from "./listing.js";

/** @import { View } from "../shell.js" */
/** @import { Action, Behaviour, Item } from "./listing.js" */

/**
 * @template {Item} T
 * @param {{ title: string, behaviour: Behaviour<T>, empty: HTMLElement, tools?: HTMLElement[], notice?: HTMLElement,
 *   fetch: () => Promise<T[]> }} collection
 * @returns {View}
 */
export function collectionView({ title, behaviour, empty, tools = [], notice, fetch }) {
  const heading = h("div", { class: "heading" }, h("h1", { class: "clip grow" }, title));
  const listing = new Listing(heading, behaviour);
  heading.append(listing.layoutButton(), ...tools);
  empty.hidden = true;
  return {
    title,
    content: [heading, listing.bar, notice, h("div", { class: "scroll" }, listing.element, empty)],
    live: true,
    focus: () => listing.focus(),
    async load() {
      const items = await fetch();
      empty.hidden = items.length > 0;
      listing.show(items);
    },
  };
}

/** @param {string} query */
export function searchView(query) {
  const notice = h("p", { class: "notice", hidden: true });
  return collectionView({
    title: `Results for “${query}”`,
    behaviour: fileBehaviour,
    empty: emptyState("search", "Nothing found", "No file or folder of yours has that in its name."),
    notice,
    async fetch() {
      const { entries, truncated } = await search(query);
      notice.hidden = !truncated;
      fill(notice, `Only the first ${entries.length} are shown. Type more to narrow the search.`);
      return entries;
    },
  });
}

export function favouritesView() {
  return collectionView({
    title: "Favourites",
    behaviour: fileBehaviour,
    empty: emptyState(
      "star",
      "No favourites yet",
      "Choose “Add to favourites” on a file or folder to keep it here.",
    ),
    fetch: favourites,
  });
}

export function receivedView() {
  return collectionView({
    title: "Shared with me",
    behaviour: {
      open: (share) => (location.hash = linkTo(share)),
      actions(shares) {
        /** @type {Action} */
        const download = { label: "Download", icon: "download", key: "d", run: () => save(zipUrl(shares)) };
        return shares.length === 1 && may("download") ? [download] : [];
      },
    },
    empty: emptyState(
      "people",
      "Nothing is shared with you",
      "Folders that other users share with you appear here.",
    ),
    fetch: received,
  });
}
