// Links that anyone can open, and folders shared with other users: the dialog that makes them, and their page.

import { emptyState, field, fill, form, h, iconButton, initial, select, submitButton } from "../lib/dom.js";
import { exactly } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { attempt, copyable, panel } from "../lib/overlays.js";
import * as drive from "./drive.js";

/** @import { View } from "../shell.js" */
/** @import { Entry, Grant, Link } from "./drive.js" */

const ACCESS = { view: "Can view", edit: "Can edit" };
const LIFETIMES = {
  604800: "In a week",
  3600: "In an hour",
  86400: "In a day",
  2592000: "In 30 days",
  never: "Never",
};

/** @param {Entry} entry */
export async function shareDialog(entry) {
  const [people, links] = [h("ul", { class: "records" }), h("ul", { class: "records" })];
  const load = async () => {
    const [grants, made] = await Promise.all([drive.grants(), drive.links()]);
    fill(
      people,
      ...grants.filter(({ path }) => path === entry.path).map((grant) => grantRow(grant, changed)),
    );
    fill(links, ...made.filter(({ path }) => path === entry.path).map((link) => linkRow(link, changed)));
  };
  const changed = () => load().then(drive.announceChange);

  const user = h("input", { required: true, autocomplete: "off", autocapitalize: "none", autofocus: true });
  const access = select(ACCESS);
  const invite = async () => {
    await drive.grant(entry.path, user.value.trim(), access.value === "edit");
    user.value = "";
    await changed();
  };
  const lifetime = select(LIFETIMES, "604800");
  const password = h("input", { type: "password", autocomplete: "new-password", placeholder: "None" });
  const create = async () => {
    await drive.makeLink(entry.path, Number(lifetime.value) || undefined, password.value || undefined);
    password.value = "";
    await changed();
  };

  await load();
  const withPeople = h(
    "section",
    { class: "stack" },
    h("h3", {}, "With other users"),
    form("inline-form", invite, field("User name", user), field("Access", access), submitButton("Share")),
    people,
  );
  const byLink = h(
    "section",
    { class: "stack" },
    h(
      "div",
      {},
      h("h3", {}, "With a link"),
      h("p", { class: "muted" }, "Anyone who has it can view and download."),
    ),
    form(
      "inline-form",
      create,
      field("Expires", lifetime),
      field("Password", password),
      submitButton("Create link"),
    ),
    links,
  );
  panel(`Share “${entry.name}”`, entry.folder && withPeople, byLink);
}

/** @returns {View} */
export function sharingView() {
  const sections = h("div", { class: "sections" });
  let drawn = "";
  const load = async () => {
    const [grants, links] = await Promise.all([drive.grants(), drive.links()]);
    if (drawn === (drawn = JSON.stringify([grants, links]))) return;
    const paths = [...new Set([...grants, ...links].map(({ path }) => path))].sort();
    const parts = paths.map((path) => {
      const rows = [
        ...grants.filter((grant) => grant.path === path).map((grant) => grantRow(grant, load)),
        ...links.filter((link) => link.path === path).map((link) => linkRow(link, load)),
      ];
      const name = h("h2", { class: "clip" }, path.slice(path.lastIndexOf("/") + 1) || "My files");
      const header = h("header", {}, name, h("p", { class: "clip small" }, drive.whereIs(path)));
      return h("section", { "aria-label": path }, header, h("ul", { class: "records" }, ...rows));
    });
    fill(sections, ...parts);
    empty.hidden = parts.length > 0;
  };
  const empty = emptyState(
    "link",
    "You share nothing",
    "Choose “Share” on a file or folder to make a link or invite a user.",
  );
  empty.hidden = true;
  return {
    title: "Shared by me",
    content: [
      h("div", { class: "heading" }, h("h1", {}, "Shared by me")),
      h("div", { class: "scroll" }, empty, sections),
    ],
    live: true,
    load,
  };
}

/** @param {Grant} grant @param {() => Promise<void>} changed */
function grantRow(grant, changed) {
  const access = select(ACCESS, grant.writable ? "edit" : "view");
  access.ariaLabel = `Access of ${grant.user}`;
  access.addEventListener("change", () =>
    attempt(() => drive.grant(grant.path, grant.user, access.value === "edit").finally(changed)),
  );
  const end = () => attempt(() => drive.endGrant(grant.id).then(changed));
  const who = [
    h("span", { class: "avatar" }, initial(grant.user)),
    h("h3", { class: "clip grow" }, grant.user),
  ];
  return h("li", {}, ...who, access, iconButton("close", `Stop sharing with ${grant.user}`, end));
}

/** @param {Link} link @param {() => Promise<void>} changed */
function linkRow(link, changed) {
  const expiry = link.expires === null ? "Never expires" : `Expires ${exactly(link.expires)}`;
  const facts = h("p", { class: "muted small" }, expiry, link.has_password && " · Needs a password");
  const remove = iconButton("bin", "Remove link", () =>
    attempt(() => drive.removeLink(link.token).then(changed)),
  );
  const address = copyable("Link", location.origin + link.url);
  address.append(remove);
  return h(
    "li",
    { class: "link" },
    icon(link.has_password ? "lock" : "link"),
    h("div", { class: "grow" }, address, facts),
  );
}
