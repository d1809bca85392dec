// The page of a link, for someone who need not have an account.

import { zipUrl } from "./files/drive.js";
import { Listing } from "./files/listing.js";
import { preview, stage } from "./files/preview.js";
import { brand, button, emptyState, explain, field, form, h, show, submitButton } from "./lib/dom.js";
import { exactly, size } from "./lib/format.js";
import { Refusal, address, call, save } from "./lib/http.js";
import { icon } from "./lib/icons.js";
import { applyTheme } from "./lib/preferences.js";
import { namesIn, parseRoute, routeTo } from "./lib/routes.js";

/** @import { Stored } from "./files/drive.js" */
/** @import { Item } from "./files/listing.js" */
/** @typedef {{ root: string, owner: string, expires: number | null, entry: Stored, entries: Stored[] }} Shown */

const route = `/api/public/${location.pathname.split("/")[2]}`;

/**
 * Items are keyed by their paths.
 * @param {Item} item
 */
const locate = (item, inline = false) => address(`${route}/content`, { path: item.key, inline });
/** @param {Stored} entry */
const keyed = (entry) => ({ ...entry, key: entry.path });

async function load() {
  const { hash } = location;
  try {
    /** @type {Shown} */
    const shown = await call("GET", address(route, { path: `/${parseRoute([]).join("/")}` }));
    if (location.hash === hash) draw(shown);
  } catch (error) {
    if (error instanceof Refusal && error.code === "needs_password") return askForPassword();
    const gone = error instanceof Refusal && error.status === 404;
    const reason = gone
      ? "It has expired or was removed. Ask whoever sent it for a new one."
      : explain(error);
    show(
      h(
        "main",
        { class: "gate" },
        emptyState("link", gone ? "This link leads nowhere" : "This cannot be shown", reason),
      ),
    );
  }
}

function askForPassword() {
  const password = h("input", { type: "password", autocomplete: "off", required: true });
  const submit = () => call("POST", `${route}/unlock`, { password: password.value }).then(load);
  const heading = h(
    "div",
    {},
    h("h1", {}, "This link is locked"),
    h("p", { class: "muted" }, "Whoever sent it has the password."),
  );
  const card = form(
    "card stack",
    submit,
    brand(),
    heading,
    field("Password", password),
    submitButton("Open"),
  );
  show(h("main", { class: "gate" }, card));
  password.focus();
}

/** @param {Item[]} items */
function download(items) {
  const [first] = items;
  const paths = items.map(({ key }) => ({ path: key }));
  save(first && items.length === 1 && !first.folder ? locate(first) : zipUrl(paths, `${route}/zip`));
}

/** @param {Shown} shown */
function draw({ root, owner, expires, entry, entries }) {
  document.title = `${entry.name} · Cuttle`;
  const names = namesIn(entry.path);
  const above = [root, ...names]
    .slice(0, -1)
    .flatMap((name, depth) => [
      h("a", { class: "clip", href: routeTo(names.slice(0, depth)) }, name),
      icon("right"),
    ]);
  const crumbs = h(
    "nav",
    { class: "crumbs", "aria-label": "Path" },
    ...above,
    h("h1", { class: "clip" }, entry.name),
  );
  const all = button(entry.folder ? "Download all" : "Download", () => download([keyed(entry)]), {
    icon: "download",
    style: "primary",
  });
  const heading = h("div", { class: "heading" }, crumbs, all);
  const facts = [
    !entry.folder && size(entry.size),
    owner && `Shared by ${owner}`,
    expires && `Expires ${exactly(expires)}`,
  ];
  const view = h(
    "main",
    { class: "view" },
    heading,
    h("p", { class: "notice" }, facts.filter(Boolean).join(" · ")),
  );
  show(h("div", { class: "public" }, brand(), view));
  if (!entry.folder) return view.append(stage(keyed(entry), locate));

  const listing = new Listing(heading, {
    actions: (items) => [{ label: "Download", icon: "download", key: "d", run: () => download(items) }],
    open: (item, items) =>
      item.folder ? (location.hash = routeTo(namesIn(item.key))) : preview(item, items, locate),
    picture: (item) => locate(item, true),
  });
  all.before(listing.layoutButton());
  heading.after(listing.bar);
  const empty =
    entries.length === 0 && emptyState("folder", "This folder is empty", "Nothing has been put here yet.");
  view.append(h("div", { class: "scroll" }, listing.element, empty));
  listing.show(entries.map(keyed));
}

applyTheme();
addEventListener("hashchange", load);
await load();
