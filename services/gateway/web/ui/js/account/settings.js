// The page on which users look after their own account.

import { button, field, fill, form, h, select, submitButton } from "../lib/dom.js";
import { when } from "../lib/format.js";
import { call } from "../lib/http.js";
import { icon } from "../lib/icons.js";
import { ask, copyable, panel, toast } from "../lib/overlays.js";
import { applyTheme, recall } from "../lib/preferences.js";
import { become, me } from "./session.js";

/** @import { Child } from "../lib/dom.js" */
/** @import { View } from "../shell.js" */
/** @import { Account } from "./session.js" */

/** @returns {View} */
export function settingsView() {
  const passwords = credentials("/api/user/app-passwords", "app password", ({ secret }) => ({
    "User name": me.username,
    "App password": secret,
  }));
  const keys = credentials("/api/user/s3-keys", "S3 key", ({ id, secret }) => ({
    "Access key": id,
    "Secret key": secret,
  }));
  const theme = select({ system: "As the system", light: "Light", dark: "Dark" }, recall("theme", "system"));
  theme.addEventListener("change", () => applyTheme(theme.value));
  const sections = h(
    "div",
    { class: "sections" },
    section("Profile", `You are signed in as ${me.username}.`, profileForm(), field("Theme", theme)),
    section("Password", "A new password signs you out everywhere else.", passwordForm()),
    section(
      "App passwords",
      "Give each device its own, and revoke it if the device is lost.",
      passwords.element,
    ),
    section("S3 keys", "For programs that use S3 or Swift.", keys.element),
    section(
      "Use as a disk",
      "Connect with WebDAV from Windows, macOS or Linux.",
      copyable("WebDAV address", `${location.origin}/dav`),
    ),
  );
  return {
    title: "Settings",
    content: [
      h("div", { class: "heading" }, h("h1", {}, "Settings")),
      h("div", { class: "scroll" }, sections),
    ],
    load: () => Promise.all([passwords.load(), keys.load()]),
  };
}

/**
 * @param {string} title
 * @param {string} text
 * @param {Child[]} content
 */
function section(title, text, ...content) {
  const header = h("header", {}, h("h2", {}, title), h("p", {}, text));
  return h("section", { "aria-label": title }, header, h("div", { class: "stack" }, ...content));
}

function profileForm() {
  const name = h("input", { value: me.display_name, autocomplete: "name" });
  const submit = async () => {
    /** @type {{ user: Account }} */
    const { user } = await call("PUT", "/api/user/info", { display_name: name.value.trim() });
    become(user);
    toast("Your name is saved");
  };
  return form("stack", submit, field("Display name", name), submitButton("Save name", ""));
}

function passwordForm() {
  const old = h("input", { type: "password", autocomplete: "current-password", required: true });
  const fresh = h("input", { type: "password", autocomplete: "new-password", required: true });
  const again = h("input", { type: "password", autocomplete: "new-password", required: true });
  const submit = async () => {
    if (fresh.value !== again.value) throw new Error("The two new passwords differ; type them again");
    await call("PUT", "/api/user/info", { old_password: old.value, password: fresh.value });
    old.value = fresh.value = again.value = "";
    toast("Your password is changed");
  };
  return form(
    "stack",
    submit,
    h("input", { autocomplete: "username", value: me.username, hidden: true }),
    field("Current password", old),
    h(
      "div",
      { class: "pair" },
      field("New password", fresh, "At least 8 characters."),
      field("Repeat it", again),
    ),
    submitButton("Change password", ""),
  );
}

/**
 * A list of credentials, each of whose secrets is shown once.
 * @param {string} url
 * @param {string} noun
 * @param {(made: { id: string, secret: string }) => Record<string, string>} reveal values by label
 */
function credentials(url, noun, reveal) {
  const list = h("ul", { class: "records" });
  /** @param {string} id @param {string} label */
  const revoke = (id, label) => {
    const submit = () => call("DELETE", `${url}/${encodeURIComponent(id)}`).then(load);
    const warning = h("p", {}, `Whatever uses “${label}” loses its access at once.`);
    return ask({ title: `Revoke this ${noun}?`, confirm: "Revoke", danger: true, submit }, warning);
  };
  const load = async () => {
    /** @type {{ id: string, label: string, created: number }[]} */
    const all = await call("GET", url);
    const rows = all.map(({ id, label, created }) => {
      const facts = h("p", { class: "muted small clip" }, h("code", {}, id), ` · ${when(created)}`);
      const words = h("div", { class: "grow" }, h("h3", { class: "clip" }, label || "No label"), facts);
      return h(
        "li",
        {},
        icon("key"),
        words,
        button("Revoke", () => revoke(id, label || id), { style: "quiet" }),
      );
    });
    fill(list, ...rows);
  };
  const create = () => {
    const label = h("input", { required: true, placeholder: "What it is for" });
    const submit = async () => {
      const values = Object.entries(reveal(await call("POST", url, { label: label.value })));
      const shown = values.map(([name, value]) =>
        h("div", { class: "field" }, h("h3", {}, name), copyable(name, value)),
      );
      panel(
        `Your new ${noun}`,
        h("p", { class: "muted" }, "Copy it now. It cannot be shown again."),
        ...shown,
      );
      await load();
    };
    return ask({ title: `New ${noun}`, confirm: "Create", submit }, field("Label", label));
  };
  return {
    load,
    element: h("div", { class: "stack" }, list, button(`New ${noun}`, create, { icon: "plus" })),
  };
}
