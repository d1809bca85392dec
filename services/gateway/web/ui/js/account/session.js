// Who is signed in, and the page on which they do so.

import { brand, field, form, h, show, submitButton } from "../lib/dom.js";
import { call } from "../lib/http.js";

/**
 * @typedef {"list" | "download" | "upload" | "delete" | "move" | "mkdir" | "share"} Permission
 * @typedef {{ username: string, display_name: string, role: string, permissions: Permission[], may: Permission[],
 *   allowed: string[], quota: number | null, disabled: boolean, managed_by: string | null }} Account
 */

/**
 * Set by `signIn`, before any other page is drawn.
 * @type {Account}
 */
export let me;

/** @param {Account} account */
export function become(account) {
  me = account;
  dispatchEvent(new Event("account-changed"));
}

/** @param {Permission} permission */
export const may = (permission) => me.may.includes(permission);

/** Returns once someone is signed in, asking for a password if nobody is. */
export async function signIn() {
  /** @type {{ user: Account | null }} */
  const { user } = await call("GET", "/api/session");
  become(user ?? (await askForPassword()));
}

export async function signOut() {
  // First, so that nothing asks with the token once it has ended.
  dispatchEvent(new Event("signing-out"));
  try {
    await call("POST", "/api/user/logout");
  } finally {
    history.replaceState(null, "", "/");
    location.reload();
  }
}

/** @returns {Promise<Account>} */
function askForPassword() {
  const username = h("input", {
    autocomplete: "username",
    autocapitalize: "none",
    spellcheck: "false",
    required: true,
  });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  return new Promise((resolve) => {
    const submit = async () => {
      /** @type {{ user: Account }} */
      const { user } = await call("POST", "/api/user/login", {
        username: username.value.trim(),
        password: password.value,
      });
      resolve(user);
    };
    const heading = h(
      "div",
      {},
      h("h1", {}, "Sign in"),
      h("p", { class: "muted" }, "Your files, on your own cluster."),
    );
    const fields = [field("User name", username), field("Password", password)];
    document.title = "Sign in · Cuttle";
    show(
      h(
        "main",
        { class: "gate" },
        form("card stack", submit, brand(), heading, ...fields, submitButton("Sign in")),
      ),
    );
    username.focus();
  });
}
