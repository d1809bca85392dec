// A sortable list of files, as rows or tiles, for mouse, touch and keyboard.
//
// Invariant: showing a newer listing keeps the selection, the focus, and the very elements of unchanged rows, so
// that a change from another device never disturbs a click.

import { button, fill, h, iconButton } from "../lib/dom.js";
import { exactly, size, when } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { attempt, menu } from "../lib/overlays.js";
import { recall, remember } from "../lib/preferences.js";
import { kindOf } from "./kinds.js";

/** @import { Command } from "../lib/overlays.js" */
/**
 * @typedef {{ key: string, name: string, folder: boolean, size: number, modified: number, note?: string,
 *   favourite?: boolean, shared?: boolean }} Item
 * @typedef {Command & { key?: string }} Action `key` runs it from the keyboard
 * @typedef {"name" | "size" | "modified"} Column
 */
/**
 * @template T
 * @typedef {object} Behaviour
 * @property {(items: T[]) => Action[]} actions what can be done with a selection
 * @property {(item: T, all: T[]) => unknown} [open]
 * @property {(item: T) => string} [picture] the address of an image
 * @property {(item: T, row: HTMLElement) => void} [decorate]
 * @property {string} [timeLabel]
 */

/** Rows are made this many at a time, as the end scrolls near. */
const PAGE_ROWS = 200;
/** A tile shows the picture itself, so only a small one. */
const PICTURE_BYTES_MAX = 4 << 20;
const BAR_ACTIONS_MAX = 4;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

/** @template {Item} T */
export class Listing {
  /** @type {T[]} */
  items = [];
  /** Stands in for the heading while something is selected. */
  bar = h("div", { class: "heading selection", role: "toolbar", "aria-label": "Selection", hidden: true });
  element = h("div", { class: "files", role: "grid", "aria-label": "Files", "aria-multiselectable": "true" });
  #head = h("div", { class: "head", role: "row" });
  #body = h("div", { class: "body", role: "rowgroup" });
  #all = h("input", { type: "checkbox", "aria-label": "Select all" });
  /** @type {Map<string, { row: HTMLElement, drawn: string }>} */
  #rows = new Map();
  /** @type {Set<string>} */
  #selected = new Set();
  #cursor = "";
  #anchor = "";
  #limit = PAGE_ROWS;
  #order = recall("order", { column: /** @type {Column} */ ("name"), descending: false });
  #tiles = recall("tiles", false);
  #end = new IntersectionObserver((seen) => seen.some((row) => row.isIntersecting) && this.#extend());
  #behaviour;
  #heading;

  /** @param {HTMLElement} heading @param {Behaviour<T>} behaviour */
  constructor(heading, behaviour) {
    this.#heading = heading;
    this.#behaviour = behaviour;
    this.element.append(this.#head, this.#body);
    this.element.addEventListener("keydown", (event) => this.#press(event));
    this.#all.addEventListener("change", () => this.#select(this.#all.checked ? this.items : []));
    this.#drawHead();
  }

  get selection() {
    return this.items.filter((item) => this.#selected.has(item.key));
  }

  /** @param {T[]} items */
  show(items) {
    const { column, descending } = this.#order;
    /** @param {T} a @param {T} b */
    const compare = (a, b) => (column === "name" ? 0 : a[column] - b[column]) || byName(a.name, b.name);
    const place = this.items.findIndex((item) => item.key === this.#cursor);
    this.items = items.toSorted(
      (a, b) => +b.folder - +a.folder || (descending ? compare(b, a) : compare(a, b)),
    );
    if (!items.some((item) => item.key === this.#cursor)) {
      this.#cursor = this.items[Math.max(0, Math.min(place, items.length - 1))]?.key ?? "";
    }
    this.#draw();
  }

  focus() {
    this.#rows.get(this.#cursor)?.row.focus();
  }

  /** The button that switches between rows and tiles. */
  layoutButton() {
    const label = this.#tiles ? "Show as list" : "Show as tiles";
    return iconButton(this.#tiles ? "list" : "tiles", label, (pressed) => {
      remember("tiles", (this.#tiles = !this.#tiles));
      const next = this.layoutButton();
      pressed.replaceWith(next);
      next.focus();
      this.#draw();
    });
  }

  #drawHead() {
    /**
     * @param {Column} column
     * @param {string} label
     * @param {string} style
     */
    const header = (column, label, style) => {
      const [sorted, descending] = [this.#order.column === column, this.#order.descending];
      const click = () => {
        remember("order", (this.#order = { column, descending: sorted ? !descending : column !== "name" }));
        this.#drawHead();
        this.show(this.items);
        /** @type {HTMLElement} */ (this.#head.querySelector("[aria-sort] button")).focus();
      };
      const sort = sorted && (descending ? "descending" : "ascending");
      const control = h("button", { on: { click } }, label, sorted && icon(descending ? "down" : "up"));
      return h("div", { class: style, role: "columnheader", "aria-sort": sort }, control);
    };
    fill(
      this.#head,
      h("label", { class: "pick", role: "columnheader" }, this.#all),
      header("name", "Name", "name"),
      header("size", "Size", "size"),
      header("modified", this.#behaviour.timeLabel ?? "Modified", "when"),
    );
  }

  #extend() {
    this.#limit += PAGE_ROWS;
    this.#draw();
  }

  #draw() {
    const hadFocus = this.#body.contains(document.activeElement);
    const old = this.#rows;
    this.#rows = new Map();
    for (const item of this.items.slice(0, this.#limit)) {
      const [drawn, known] = [JSON.stringify([item, this.#tiles]), old.get(item.key)];
      this.#rows.set(item.key, known?.drawn === drawn ? known : { row: this.#row(item), drawn });
    }
    for (const [key, known] of old) if (this.#rows.get(key) !== known) known.row.remove();
    let next = this.#body.firstElementChild;
    for (const { row } of this.#rows.values()) {
      if (row === next) next = row.nextElementSibling;
      else this.#body.insertBefore(row, next);
    }
    this.#end.disconnect();
    const lastRows = this.items.length > this.#limit ? [...this.#body.children].slice(-PAGE_ROWS / 4) : [];
    for (const row of lastRows) this.#end.observe(row);
    this.element.classList.toggle("tiles", this.#tiles);
    this.element.hidden = this.items.length === 0;
    this.#select(this.selection);
    if (hadFocus && !this.#body.contains(document.activeElement)) this.focus();
  }

  /** @param {T} item */
  #row(item) {
    const { open, picture, decorate } = this.#behaviour;
    const kind = kindOf(item);
    const thumb = h("span", { class: `thumb ${kind}` }, icon(kind));
    if (this.#tiles && picture && kind === "image" && item.size <= PICTURE_BYTES_MAX) {
      const image = h("img", { loading: "lazy", alt: "", draggable: "false", src: picture(item) });
      image.addEventListener("load", () => thumb.replaceChildren(image));
      image.addEventListener("error", () => image.remove());
      thumb.append(image);
    }
    const bytes = item.folder ? "" : size(item.size);
    const facts = item.note ?? [bytes, when(item.modified)].filter(Boolean).join(" · ");
    const label = h(
      "span",
      { class: "label" },
      h(open ? "button" : "span", { class: "title clip", tabindex: open && -1, title: item.name }, item.name),
      h("span", { class: `muted small clip ${item.note ? "" : "facts"}` }, facts),
    );
    const marks = h("span", { class: "marks" });
    if (item.favourite) marks.append(h("span", { class: "line", title: "Favourite" }, icon("star")));
    if (item.shared) marks.append(h("span", { class: "line", title: "Shared" }, icon("people")));
    const box = h("input", { type: "checkbox", tabindex: -1, "aria-label": `Select ${item.name}` });
    const more = iconButton("more", `Actions for ${item.name}`, () => this.#menu(item, more));
    more.tabIndex = -1;
    const row = h(
      "div",
      { class: "entry", role: "row", "aria-label": item.name },
      h("div", { class: "pick", role: "gridcell" }, box),
      h("div", { class: "name", role: "gridcell" }, thumb, label, marks),
      h("div", { class: "size", role: "gridcell" }, bytes || "—"),
      h("div", { class: "when", role: "gridcell", title: exactly(item.modified) }, when(item.modified)),
      h("div", { class: "actions", role: "gridcell" }, more),
    );
    row.addEventListener("click", (event) => this.#click(item, event));
    row.addEventListener("dblclick", (event) => {
      if (!(/** @type {Element} */ (event.target).closest("button, .pick"))) this.#open(item);
    });
    row.addEventListener("contextmenu", (event) => {
      event.preventDefault();
      const show = () => this.#menu(item, event.button === 2 ? event : more);
      // A menu that opens while the button is down would be dismissed by its release.
      if (event.buttons) addEventListener("pointerup", () => setTimeout(show), { once: true });
      else show();
    });
    decorate?.(item, row);
    return row;
  }

  /** @param {T} item @param {MouseEvent} event */
  #click(item, event) {
    const target = /** @type {Element} */ (event.target);
    if (target.closest(".actions")) return;
    const touch = event instanceof PointerEvent && event.pointerType === "touch";
    this.#moveTo(item);
    if (event.shiftKey) return this.#selectThrough(item);
    this.#anchor = item.key;
    if (event.ctrlKey || event.metaKey || target.closest(".pick") || (touch && this.#selected.size))
      this.#toggle(item);
    else if (this.#behaviour.open && (touch || target.closest(".title"))) this.#open(item);
    else this.#select([item]);
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    const at = this.items.findIndex((item) => item.key === this.#cursor);
    const item = this.items[at];
    if (!item || event.altKey || !this.#body.contains(/** @type {Node} */ (event.target))) return;
    const across = this.#tiles ? getComputedStyle(this.#body).gridTemplateColumns.split(" ").length : 1;
    const sideways = this.#tiles && { ArrowLeft: -1, ArrowRight: 1 };
    /** @type {Record<string, number | undefined>} */
    const steps = {
      ArrowUp: -across,
      ArrowDown: across,
      PageUp: -10,
      PageDown: 10,
      Home: -at,
      End: Infinity,
      ...sideways,
    };
    const step = steps[event.key];
    const control = event.ctrlKey || event.metaKey;
    if (step !== undefined) {
      const next = this.items[Math.max(0, Math.min(at + step, this.items.length - 1))] ?? item;
      if (!this.#selected.has(this.#anchor)) this.#anchor = item.key;
      this.#moveTo(next);
      if (event.shiftKey) this.#selectThrough(next);
    } else if (control && event.key === "a") this.#select(this.items);
    else if (control) return;
    else if (event.key === " ") this.#toggle(item);
    else if (event.key === "Escape") this.#select([]);
    else if (event.key === "Enter") this.#open(item);
    else if (event.key === ".") this.#menu(item, /** @type {HTMLElement} */ (event.target));
    else {
      const subjects = this.#selected.size ? this.selection : [item];
      const action = this.#behaviour.actions(subjects).find(({ key }) => key === event.key);
      if (!action) return;
      attempt(action.run);
    }
    event.preventDefault();
  }

  /** @param {T} item */
  #open(item) {
    const current = this.items.find(({ key }) => key === item.key);
    if (current) attempt(() => this.#behaviour.open?.(current, this.items));
  }

  /** @param {T} item @param {HTMLElement | { x: number, y: number }} anchor */
  #menu(item, anchor) {
    this.#moveTo(item);
    menu(anchor, this.#behaviour.actions(this.#selected.has(item.key) ? this.selection : [item]));
  }

  /** @param {T} item */
  #moveTo(item) {
    this.#cursor = item.key;
    if (!this.#rows.has(item.key)) {
      this.#limit = this.items.indexOf(item);
      this.#extend();
    }
    for (const [key, { row }] of this.#rows) row.tabIndex = key === this.#cursor ? 0 : -1;
    this.focus();
  }

  /** @param {T} item */
  #toggle(item) {
    this.#anchor = item.key;
    if (!this.#selected.delete(item.key)) this.#selected.add(item.key);
    this.#select(this.selection);
  }

  /** @param {T} item */
  #selectThrough(item) {
    const ends = [this.#anchor, item.key].map((end) =>
      Math.max(
        0,
        this.items.findIndex(({ key }) => key === end),
      ),
    );
    this.#select(this.items.slice(Math.min(...ends), Math.max(...ends) + 1));
  }

  /** @param {T[]} items */
  #select(items) {
    this.#selected = new Set(items.map((item) => item.key));
    for (const [key, { row }] of this.#rows) {
      row.ariaSelected = String(this.#selected.has(key));
      row.tabIndex = key === this.#cursor ? 0 : -1;
      /** @type {HTMLInputElement} */ (row.querySelector("input")).checked = this.#selected.has(key);
    }
    const some = items.length > 0;
    this.#all.checked = some && items.length === this.items.length;
    this.#all.indeterminate = some && !this.#all.checked;
    this.element.classList.toggle("picking", some);
    this.#heading.hidden = some;
    this.bar.hidden = !some;
    if (some) this.#drawBar(items);
  }

  /** @param {T[]} items */
  #drawBar(items) {
    const actions = this.#behaviour.actions(items);
    const shown =
      actions.length > BAR_ACTIONS_MAX
        ? [...actions.slice(0, BAR_ACTIONS_MAX - 1), ...actions.slice(-1)]
        : actions;
    fill(
      this.bar,
      iconButton("close", "Clear selection", () => this.#select([])),
      h("strong", { class: "clip grow" }, `${items.length} selected`),
      ...shown.map((action) =>
        button(action.label, () => attempt(action.run), { icon: action.icon, style: "quiet" }),
      ),
      shown !== actions && iconButton("more", "More actions", (more) => menu(more, actions)),
    );
  }
}
