// The page on which administrators manage accounts.

import { button, field, fill, h, iconButton, initial, select } from "../lib/dom.js";
import { parseSize, size } from "../lib/format.js";
import { call, request } from "../lib/http.js";
import { ask, toast } from "../lib/overlays.js";
import { refreshQuota } from "./quota.js";
import { become, me } from "./session.js";

/** @import { View } from "../shell.js" */
/** @import { Usage } from "./quota.js" */
/** @import { Account, Permission } from "./session.js" */

/** @type {Record<string, string>} */
const ROLES = { user: "User", "read-only": "Read-only", admin: "Administrator" };
/** @type {Record<Permission, string>} */
const PERMISSIONS = {
  list: "Browse",
  download: "Download",
  upload: "Upload",
  mkdir: "Make folders",
  move: "Move and rename",
  delete: "Delete",
  share: "Share",
};

/** @param {string} name */
const userUrl = (name) => `/api/admin/${encodeURIComponent(name)}`;

/** @returns {View} */
export function usersView() {
  const body = h("tbody");
  const filter = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter users" });
  const narrow = () => {
    for (const row of body.rows)
      row.hidden = !row.cells[0]?.textContent?.toLowerCase().includes(filter.value.toLowerCase());
  };
  filter.addEventListener("input", narrow);
  // Only for the rows in sight, since each is a question to the cluster.
  const sighted = new IntersectionObserver((seen) => {
    for (const { target } of seen.filter((cell) => cell.isIntersecting)) {
      sighted.unobserve(target);
      drawUsage(/** @type {HTMLElement} */ (target));
    }
  });
  const load = async () => {
    /** @type {Account[]} */
    const users = await call("GET", "/api/admin");
    sighted.disconnect();
    fill(body, ...users.map((user) => userRow(user, load)));
    for (const cell of body.querySelectorAll("[data-user]")) sighted.observe(cell);
    narrow();
  };
  const add = button("New user", () => edit(undefined, load), { icon: "plus", style: "primary" });
  const head = h(
    "tr",
    {},
    h("th", {}, "User"),
    h("th", { class: "wide-only" }, "Role"),
    h("th", {}, "Storage"),
    h("th"),
  );
  return {
    title: "Users",
    content: [
      h("div", { class: "heading" }, h("h1", { class: "grow" }, "Users"), h("div", {}, filter), add),
      h("div", { class: "scroll" }, h("table", { class: "table" }, h("thead", {}, head), body)),
    ],
    load,
  };
}

/** @param {Account} user @param {() => Promise<void>} reload */
function userRow(user, reload) {
  const name = user.display_name || user.username;
  const words = h(
    "div",
    {},
    h("h3", {}, name),
    user.display_name && h("p", { class: "muted small" }, user.username),
  );
  const state = user.disabled && h("span", { class: "badge bad" }, "Disabled");
  const role = h(
    "span",
    { class: user.role === "admin" ? "badge accent" : "badge" },
    ROLES[user.role] ?? user.role,
  );
  return h(
    "tr",
    {},
    h(
      "td",
      {},
      h("div", { class: "line" }, h("span", { class: "avatar wide-only" }, initial(name)), words, state),
    ),
    h("td", { class: "wide-only" }, role),
    h(
      "td",
      { class: "muted small", "data-user": user.username },
      user.quota === null ? "No limit" : size(user.quota),
    ),
    h(
      "td",
      { class: "end" },
      iconButton("edit", `Edit ${user.username}`, () => edit(user, reload)),
      iconButton("bin", `Delete ${user.username}`, () => remove(user, reload)),
    ),
  );
}

/** @param {HTMLElement} cell */
async function drawUsage(cell) {
  try {
    /** @type {Usage} */
    const { used, quota } = await call("GET", `${userUrl(cell.dataset.user ?? "")}/quota`);
    if (quota === null) fill(cell, `${size(used)}, no limit`);
    else
      fill(
        cell,
        `${size(used)} of ${size(quota)}`,
        h("progress", { value: used, max: quota, "aria-label": "Used" }),
      );
  } catch {
    cell.append(", use unknown");
  }
}

/** @param {Account | undefined} user none makes a new one @param {() => Promise<void>} reload */
function edit(user, reload) {
  const username = h("input", {
    value: user?.username,
    required: true,
    disabled: !!user,
    autocomplete: "off",
  });
  const name = h("input", { value: user?.display_name, autocomplete: "off" });
  const password = h("input", { type: "password", autocomplete: "new-password", required: !user });
  const role = select(ROLES, user?.role);
  const shownQuota = user && user.quota !== null ? size(user.quota) : "";
  const quota = h("input", { value: shownQuota, placeholder: "No limit" });
  const allowed = h("input", { value: user?.allowed.join(", "), placeholder: "Any address" });
  const disabled = h("input", { type: "checkbox", checked: user?.disabled });
  const boxes = /** @type {Permission[]} */ (Object.keys(PERMISSIONS)).map((value) => ({
    value,
    box: h("input", { type: "checkbox", checked: user?.permissions.includes(value) ?? true }),
  }));
  const submit = async () => {
    const settings = {
      display_name: name.value.trim(),
      password: password.value || undefined,
      role: role.value,
      permissions: boxes.filter(({ box }) => box.checked).map(({ value }) => value),
      allowed: allowed.value.split(/[\s,]+/).filter(Boolean),
      disabled: disabled.checked,
      // What is shown is rounded, so it is sent only if it was edited.
      quota: quota.value === shownQuota ? undefined : quota.value.trim() ? parseSize(quota.value) : null,
    };
    /** @type {Record<string, string>} */
    const headers = user ? {} : { "If-None-Match": "*" };
    const answer = await request("PUT", userUrl(username.value.trim()), {
      headers,
      body: JSON.stringify(settings),
    });
    /** @type {Account} */
    const saved = await answer.json();
    toast(`${saved.username} is ${user ? "saved" : "created"}`);
    if (saved.username === me.username) become(saved);
    await Promise.all([reload(), refreshQuota()]);
  };
  const checks = boxes.map(({ value, box }) => h("label", { class: "line" }, box, PERMISSIONS[value]));
  const passwordHint = user ? "Leave it empty to keep the present one." : "At least 8 characters.";
  return ask(
    {
      title: user ? `Edit ${user.username}` : "New user",
      confirm: user ? "Save" : "Create",
      wide: true,
      submit,
    },
    user?.managed_by &&
      h("p", { class: "problem" }, `${user.managed_by} declares this account, and may undo changes.`),
    h("div", { class: "pair" }, field("User name", username), field("Display name", name)),
    h("div", { class: "pair" }, field("Password", password, passwordHint), field("Role", role)),
    h(
      "div",
      { class: "pair" },
      field("Quota", quota, "Such as 10 GiB, for drive and buckets."),
      field("Allowed addresses", allowed, "Such as 10.0.0.0/8, with commas."),
    ),
    h("fieldset", {}, h("legend", {}, "Permissions"), h("div", { class: "checks" }, ...checks)),
    user && h("label", { class: "line" }, disabled, "Disable this account, and sign it out everywhere"),
  );
}

/** @param {Account} user @param {() => Promise<void>} reload */
function remove({ username }, reload) {
  const typed = h("input", { required: true, autocomplete: "off" });
  const submit = async () => {
    if (typed.value.trim() !== username) throw new Error(`Type ${username} to delete this user`);
    await call("DELETE", userUrl(username));
    await reload();
  };
  return ask(
    { title: `Delete ${username}?`, confirm: "Delete user", danger: true, submit },
    h(
      "p",
      {},
      "All their files and buckets are erased for good. To keep those, disable the account instead.",
    ),
    field("Type the user name to confirm", typed),
  );
}
