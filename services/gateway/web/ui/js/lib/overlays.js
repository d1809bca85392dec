// Dialogs, menus and passing notices. The browser's own top layer gives them focus, Escape and stacking.

import { button, explain, field, form, h, iconButton, submitButton } from "./dom.js";
import { icon } from "./icons.js";

/** @import { Child } from "./dom.js" */
/** @import { IconName } from "./icons.js" */
/** @typedef {{ label: string, icon: IconName, run: () => unknown, danger?: boolean }} Command */

const TOAST_MS = 6000;
const TOASTS_MAX = 3;

/**
 * Shows a dialog, and removes it once it is closed.
 * @param {HTMLDialogElement} dialog
 */
export function present(dialog) {
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * A dialog with nothing to confirm.
 * @param {string} title
 * @param {Child[]} content
 */
export function panel(title, ...content) {
  const dialog = h("dialog", { class: "dialog wide", "aria-label": title });
  const close = iconButton("close", "Close", () => dialog.close());
  const heading = h("div", { class: "line" }, h("h2", { class: "clip grow" }, title), close);
  dialog.append(h("div", { class: "stack" }, heading, ...content));
  return present(dialog);
}

/**
 * A dialog that stays open, with the reason, while `submit` fails.
 * @param {{ title: string, confirm: string, danger?: boolean, wide?: boolean, submit?: () => unknown }} options
 * @param {Child[]} content
 * @returns {Promise<boolean>} whether it was confirmed
 */
export function ask({ title, confirm, danger, wide, submit }, ...content) {
  const dialog = h("dialog", { class: wide ? "dialog wide" : "dialog", "aria-label": title });
  const cancel = button("Cancel", () => dialog.close());
  const footer = h("footer", {}, cancel, submitButton(confirm, danger ? "danger" : "primary"));
  const send = async () => {
    await submit?.();
    dialog.close("confirmed");
  };
  dialog.append(form("stack", send, h("h2", { class: "clip" }, title), ...content, footer));
  present(dialog);
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "confirmed"));
  });
}

/**
 * @param {{ title: string, confirm: string, value?: string }} options
 * @param {(name: string) => unknown} submit
 */
export function askName({ title, confirm, value = "" }, submit) {
  const input = h("input", { value, required: true, autocomplete: "off", spellcheck: "false" });
  const answer = ask({ title, confirm, submit: () => submit(input.value) }, field("Name", input));
  const dot = value.lastIndexOf(".");
  input.setSelectionRange(0, dot > 0 ? dot : value.length);
  return answer;
}

/** @param {HTMLElement | { x: number, y: number }} anchor @param {Command[]} commands */
export function menu(anchor, commands) {
  const opener = document.activeElement;
  const list = h("div", { class: "menu", role: "menu", popover: "auto" });
  const items = commands.map((command) => {
    const click = () => {
      list.hidePopover();
      if (opener instanceof HTMLElement) opener.focus();
      attempt(command.run);
    };
    const attributes = { role: "menuitem", class: command.danger && "danger", on: { click } };
    return h("button", attributes, icon(command.icon), command.label);
  });
  list.append(...items);
  list.addEventListener("toggle", () => list.matches(":popover-open") || list.remove());
  list.addEventListener("keydown", (event) => {
    event.stopPropagation();
    if (event.key === "Tab") list.hidePopover();
    const at = items.findIndex((item) => item === document.activeElement);
    const next = { ArrowDown: (at + 1) % items.length, ArrowUp: at - 1, Home: 0, End: -1 }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    items.at(next)?.focus();
  });
  document.body.append(list);
  list.showPopover();
  const box = anchor instanceof HTMLElement && anchor.getBoundingClientRect();
  const point = /** @type {{ x: number, y: number }} */ (anchor);
  const [x, y] = box ? [box.right - list.offsetWidth, box.bottom + 4] : [point.x, point.y];
  list.style.left = `${Math.max(8, Math.min(x, innerWidth - list.offsetWidth - 8))}px`;
  list.style.top = `${Math.max(8, Math.min(y, innerHeight - list.offsetHeight - 8))}px`;
  items[0]?.focus();
}

const toasts = h("div", { class: "toasts", popover: "manual", "aria-live": "polite" });

/** @param {string} text @param {{ failed?: boolean, undo?: () => unknown }} options */
export function toast(text, { failed, undo } = {}) {
  const element = h("div", { class: failed ? "toast failed" : "toast" }, text);
  if (undo) {
    const click = () => {
      element.remove();
      attempt(undo);
    };
    element.append(h("button", { on: { click } }, "Undo"));
  }
  if (toasts.childElementCount >= TOASTS_MAX) toasts.firstElementChild?.remove();
  toasts.append(element);
  // Shown afresh, it lies above any dialog.
  document.body.append(toasts);
  toasts.showPopover();
  setTimeout(() => element.remove(), failed || undo ? 2 * TOAST_MS : TOAST_MS);
}

/**
 * Runs what a user asked for, and tells them if it fails.
 * @param {() => unknown} action
 */
export async function attempt(action) {
  try {
    await action();
  } catch (error) {
    toast(explain(error), { failed: true });
  }
}

/**
 * A value to select or copy.
 * @param {string} label
 * @param {string} value
 */
export function copyable(label, value) {
  const input = h("input", { value, readonly: true, "aria-label": label });
  input.addEventListener("focus", () => input.select());
  const copy = async () => {
    input.select();
    // Pages served without TLS have no clipboard object.
    if (navigator.clipboard) await navigator.clipboard.writeText(value);
    else document.execCommand("copy");
    toast("Copied");
  };
  return h(
    "div",
    { class: "line" },
    input,
    iconButton("copy", `Copy ${label}`, () => attempt(copy)),
  );
}
