// The frame around every signed-in page: it shows the view that the address names, and keeps it current.

import { auditView } from "./account/audit.js";
import { quotaPicture, refreshQuota } from "./account/quota.js";
import { me, signOut } from "./account/session.js";
import { settingsView } from "./account/settings.js";
import { usersView } from "./account/users.js";
import { dashboardView } from "./dashboard/view.js";
import { binView } from "./files/bin.js";
import { favouritesView, receivedView, searchView } from "./files/collections.js";
import { changes } from "./files/drive.js";
import { folderView } from "./files/folder.js";
import { sharingView } from "./files/sharing.js";
import { brand, button, emptyState, explain, fill, h, iconButton, initial, show } from "./lib/dom.js";
import { Refusal, pause } from "./lib/http.js";
import { icon } from "./lib/icons.js";
import { menu, panel } from "./lib/overlays.js";
import { toggleTheme } from "./lib/preferences.js";
import { parseRoute } from "./lib/routes.js";
import { startTray } from "./transfer/tray.js";

/** @import { Child } from "./lib/dom.js" */
/** @import { IconName } from "./lib/icons.js" */
/**
 * @typedef {object} View
 * @property {string} title
 * @property {Child[]} content
 * @property {() => Promise<unknown>} load fetches and draws what it shows
 * @property {boolean} [live] whether to load again when the drive changes
 * @property {string} [share] the shared folder that it lies in
 * @property {() => void} [focus]
 * @property {Record<string, () => unknown>} [keys] its own shortcuts
 */

/** The least time between two loads of a view, and the wait before a failed one is tried again. */
const [RELOAD_MS, RETRY_MS] = [300, 2000];
const TYPING_MS = 250;

/** @type {[string, IconName, string][]} */
const PLACES = [
  ["files", "folder", "My files"],
  ["favourites", "star", "Favourites"],
  ["shared", "people", "Shared with me"],
  ["sharing", "link", "Shared by me"],
  ["bin", "bin", "Recycle bin"],
];
/** @type {[string, IconName, string][]} */
const ADMINISTRATION = [
  ["dashboard", "pulse", "Dashboard"],
  ["users", "shield", "Users"],
  ["audit", "history", "Audit log"],
];
const SHORTCUTS = {
  Search: "/",
  "Move through the list": "↑ ↓",
  Open: "Enter",
  "Go up a folder": "Backspace",
  Select: "Space",
  "Select a range": "Shift ↓",
  "Select all": "Ctrl A",
  "All actions": ".",
  "Upload files": "U",
  "New folder": "N",
  Download: "D",
  Share: "S",
  Favourite: "F",
  Rename: "F2",
  Move: "M",
  Copy: "C",
  Delete: "Delete",
};

const main = h("main", { class: "view", tabindex: -1 });
const sidebar = h("nav", { class: "sidebar", "aria-label": "Places" });
const search = h("input", { type: "search", placeholder: "Search your files", "aria-label": "Search" });
const avatar = h("button", { class: "avatar", "aria-label": "Account", "aria-haspopup": "menu" });
const app = h("div", { class: "app" });
/** @type {View | undefined} */
let view;
let leaving = new AbortController();

export function startShell() {
  const drawer = iconButton("menu", "Menu", () => app.classList.add("drawer"), "drawer-button");
  const scrim = h("div", { class: "scrim", on: { click: () => app.classList.remove("drawer") } });
  const topbar = h(
    "header",
    { class: "topbar" },
    drawer,
    h("div", { class: "search", role: "search" }, icon("search"), search, h("kbd", {}, "/")),
    iconButton("theme", "Switch theme", toggleTheme),
    avatar,
  );
  fill(app, sidebar, scrim, topbar, main);
  show(app);
  sidebar.addEventListener("click", () => app.classList.remove("drawer"));
  avatar.addEventListener("click", () =>
    menu(avatar, [
      { label: "Settings", icon: "settings", run: () => (location.hash = "#/settings") },
      { label: "Keyboard shortcuts", icon: "keyboard", run: showShortcuts },
      { label: `Sign out ${me.username}`, icon: "signOut", run: signOut },
    ]),
  );
  listenToSearch();
  addEventListener("keydown", press);
  addEventListener("hashchange", navigate);
  addEventListener("account-changed", drawAccount);
  addEventListener("signing-out", () => leaving.abort());
  addEventListener("signed-out", () => location.reload());
  // A file dropped beside a folder would otherwise replace the page.
  for (const name of ["dragover", "drop"]) addEventListener(name, (event) => event.preventDefault());
  startTray();
  navigate();
}

function drawAccount() {
  const [section] = parseRoute();
  /** @param {[string, IconName, string]} place */
  const link = ([name, picture, label]) =>
    h(
      "a",
      { class: "place", href: `#/${name}`, "aria-current": name === section && "page" },
      icon(picture),
      label,
    );
  const administration =
    me.role === "admin" ? [h("h2", {}, "Administration"), ...ADMINISTRATION.map(link)] : [];
  fill(sidebar, brand(), ...PLACES.map(link), ...administration, quotaPicture);
  fill(avatar, initial(me.display_name || me.username));
  avatar.title = me.display_name || me.username;
}

/** @returns {View} */
function route() {
  const [section, ...names] = parseRoute();
  if (section === "shared" && names.length)
    return folderView({ share: names[0], path: `/${names.slice(1).join("/")}` });
  if (section === "search") return searchView(names[0] ?? "");
  if (section === "dashboard") return dashboardView(names[0], leaving.signal);
  const simple = new Map([
    ["favourites", favouritesView],
    ["shared", receivedView],
    ["sharing", sharingView],
    ["bin", binView],
    ["settings", settingsView],
    ["users", usersView],
    ["audit", auditView],
  ]);
  return simple.get(section ?? "")?.() ?? folderView({ path: `/${names.join("/")}` });
}

function navigate() {
  leaving.abort();
  leaving = new AbortController();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  const [section, query] = parseRoute();
  if (section !== "search") search.value = "";
  else if (document.activeElement !== search) search.value = query ?? "";
  view = route();
  document.title = `${view.title} · Cuttle`;
  drawAccount();
  fill(main, ...view.content);
  if (section !== "search") main.focus();
  follow(view, leaving.signal);
}

/**
 * Loads a view, and again after each change, until it is left. The version is read before what it stands for,
 * so no change falls between the two.
 * @param {View} view
 * @param {AbortSignal} left
 */
async function follow(view, left) {
  let [stale, version] = [new AbortController(), /** @type {number | undefined} */ (undefined)];
  addEventListener("drive-changed", () => stale.abort(), { signal: left });
  left.addEventListener("abort", () => stale.abort());
  // A hidden tab asks nothing, since a browser has few connections to share among its tabs.
  document.addEventListener("visibilitychange", () => stale.abort(), { signal: left });
  for (let loaded = false; !left.aborted;) {
    stale = new AbortController();
    try {
      if (view.live) version ??= await changes(view.share, undefined, left);
      refreshQuota().catch(() => {}); // It keeps the last picture.
      await view.load();
      if (left.aborted) return;
      if (main.firstChild !== view.content[0]) fill(main, ...view.content);
      if (!loaded && document.activeElement === main) view.focus?.();
      if (!view.live) return;
      loaded = true;
      await pause(RELOAD_MS, left);
      version = await nextVersion(view, version, stale.signal);
    } catch (error) {
      if (left.aborted) return;
      const transient = error instanceof Refusal && error.transient;
      if (!transient || !loaded) showFailure(error);
      if (!transient) return;
      await pause(RETRY_MS, left);
    }
  }
}

/**
 * @param {View} view
 * @param {number | undefined} known
 * @param {AbortSignal} stale
 */
async function nextVersion(view, known, stale) {
  try {
    while (document.hidden && !stale.aborted) await pause(60_000, stale);
    for (;;) {
      const version = await changes(view.share, known, stale);
      if (version !== known) return version;
    }
  } catch (error) {
    if (!stale.aborted) throw error;
    return undefined;
  }
}

/** @param {unknown} error */
function showFailure(error) {
  const gone = error instanceof Refusal && error.status === 404;
  const action = gone
    ? h("a", { class: "button", href: "#/files" }, "Go to my files")
    : button("Try again", navigate);
  fill(
    main,
    emptyState("alert", gone ? "Nothing is here" : "This cannot be shown", explain(error), h("br"), action),
  );
}

function listenToSearch() {
  let [timer, before] = [0, "#/files"];
  const go = () => {
    clearTimeout(timer);
    const [query, searching] = [search.value.trim(), parseRoute()[0] === "search"];
    if (!searching) before = location.hash || "#/files";
    const hash = query ? `#/search/${encodeURIComponent(query.toWellFormed())}` : before;
    if (searching) location.replace(hash);
    else location.hash = hash;
  };
  search.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(go, TYPING_MS);
  });
  search.addEventListener("keydown", (event) => {
    if (event.key === "Enter") go();
    if (event.key === "Escape" && !search.value) main.focus();
    if (event.key === "ArrowDown") {
      event.preventDefault();
      view?.focus?.();
    }
  });
}

/** @param {KeyboardEvent} event */
function press(event) {
  const typing = /** @type {Element} */ (event.target).closest(
    "input:not([type=checkbox]), textarea, select, dialog",
  );
  if (typing || event.defaultPrevented || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Escape") app.classList.remove("drawer");
  /** @type {Record<string, (() => unknown) | undefined>} */
  const keys = { "/": () => search.focus(), "?": showShortcuts, ArrowDown: view?.focus, ...view?.keys };
  const run = keys[event.key];
  if (!run) return;
  event.preventDefault();
  run();
}

function showShortcuts() {
  const rows = Object.entries(SHORTCUTS).flatMap(([what, keys]) => [
    h("dt", {}, what),
    h("dd", {}, ...keys.split(" ").map((key) => h("kbd", {}, key))),
  ]);
  panel("Keyboard shortcuts", h("dl", { class: "shortcuts" }, ...rows));
}
