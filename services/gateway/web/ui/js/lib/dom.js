// Builds elements. A string always becomes text, never markup: the pages' security policy forbids every way
// of parsing HTML from a script, so no name can inject any.

import { icon } from "./icons.js";

/** @import { IconName } from "./icons.js" */
/** @typedef {Node | string | false | null | undefined} Child */
/**
 * @typedef {{ [Name in keyof HTMLElementEventMap]?: (event: HTMLElementEventMap[Name]) => unknown }} Listeners
 * @typedef {{ on?: Listeners, [attribute: string]: string | number | boolean | undefined | Listeners }} Attributes
 */

/** @param {Child[]} children */
const present = (children) => /** @type {(Node | string)[]} */ (children.filter(Boolean));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes `true` sets one with no value, and `false` leaves it out
 * @param {Child[]} children
 */
export function h(tag, { on = {}, ...attributes } = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== undefined)
      element.setAttribute(name, value === true ? "" : String(value));
  }
  for (const [name, listener] of Object.entries(on)) {
    element.addEventListener(name, /** @type {EventListener} */ (listener));
  }
  element.append(...present(children));
  return element;
}

/** @param {Element} parent @param {Child[]} children */
export function fill(parent, ...children) {
  parent.replaceChildren(...present(children));
}

/**
 * Replaces the whole page.
 * @param {Child[]} children
 */
export function show(...children) {
  fill(/** @type {HTMLElement} */ (document.getElementById("page")), ...children);
}

/**
 * @param {string} label
 * @param {(button: HTMLElement) => unknown} press
 * @param {{ icon?: IconName, style?: string }} options
 */
export function button(label, press, options = {}) {
  const element = h("button", { type: "button", class: `button ${options.style ?? ""}` });
  fill(element, options.icon && icon(options.icon), h("span", {}, label));
  element.addEventListener("click", () => press(element));
  return element;
}

/**
 * @param {IconName} name
 * @param {string} label
 * @param {(button: HTMLElement) => unknown} press
 */
export function iconButton(name, label, press, style = "") {
  const attributes = { type: "button", class: `button round ${style}`, title: label, "aria-label": label };
  const element = h("button", attributes, icon(name));
  element.addEventListener("click", () => press(element));
  return element;
}

let fields = 0;

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} [hint]
 */
export function field(label, control, hint) {
  control.id = `field-${++fields}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const note = hint && h("span", { class: "muted small", id: `${control.id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, note);
}

/** @param {Record<string, string>} labels by value @param {string} [chosen] */
export function select(labels, chosen) {
  const options = Object.entries(labels).map(([value, label]) =>
    h("option", { value, selected: value === chosen }, label),
  );
  return h("select", {}, ...options);
}

/**
 * @param {IconName} name
 * @param {string} title
 * @param {string} text
 * @param {Child[]} rest
 */
export function emptyState(name, title, text, ...rest) {
  return h("div", { class: "empty" }, icon(name), h("h2", {}, title), h("p", {}, text), ...rest);
}

export function brand() {
  return h("a", { class: "brand", href: "/#/files" }, h("img", { src: "/ui/logo.svg", alt: "" }), "Cuttle");
}

/** @param {string} name */
export const initial = (name) => ([...name][0] ?? "?").toUpperCase();

/**
 * What went wrong, as a sentence.
 * @param {unknown} error
 */
export function explain(error) {
  const text = error instanceof Error ? error.message : String(error);
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * A form that shows why `submit` failed, and cannot be sent twice at once.
 * @param {string} style
 * @param {() => unknown} submit
 * @param {Child[]} children the last is what sends it
 */
export function form(style, submit, ...children) {
  const problem = h("p", { class: "problem", role: "alert" });
  const element = h("form", { class: style }, ...children.slice(0, -1), problem, children.at(-1));
  if (style === "inline-form") element.append(problem);
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (element.ariaBusy === "true") return;
    element.ariaBusy = "true";
    problem.textContent = "";
    try {
      await submit();
    } catch (error) {
      problem.textContent = explain(error);
    }
    element.ariaBusy = "false";
  });
  return element;
}

/** @param {string} label */
export function submitButton(label, style = "primary") {
  return h("button", { type: "submit", class: `button ${style}` }, label);
}
