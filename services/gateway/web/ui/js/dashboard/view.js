// The administrators' dashboard: its tabs, and the asking that keeps the open one current.
//
// Invariant: figures that could not be renewed are never shown as if they were live.

import { explain, h } from "../lib/dom.js";
import { pause } from "../lib/http.js";
import { ask } from "./api.js";
import { hosts } from "./hosts.js";
import { buckets, iscsi, pools, users, volumes } from "./inventory.js";
import { overviewPage } from "./overview.js";
import { redraw } from "./parts.js";

/** @import { Child } from "../lib/dom.js" */
/** @import { View } from "../shell.js" */
/** @import { Matches } from "./inventory.js" */
/** @typedef {{ content: Child[], filter?: Child, refresh: (left: AbortSignal) => Promise<void> }} Page */
/** @typedef {[name: string, label: string, seconds: number, open: () => Page]} Tab */

/** @type {Tab} */
const OVERVIEW = ["overview", "Overview", 2, overviewPage];
/** @type {Tab[]} */
const TABS = [
  OVERVIEW,
  ["hosts", "Hosts", 2, () => tablesPage("", hosts)],
  ["pools", "Pools", 2, () => tablesPage("", pools)],
  ["volumes", "Volumes", 4, () => tablesPage("/volumes", volumes)],
  ["iscsi", "iSCSI", 4, () => tablesPage("/iscsi", iscsi)],
  ["buckets", "Buckets", 15, () => tablesPage("/buckets", buckets)],
  ["usage", "Usage", 15, () => tablesPage("/users", users)],
];

/**
 * @template T
 * @param {string} path
 * @param {(answer: T, matches: Matches) => Child[]} describe
 * @returns {Page}
 */
function tablesPage(path, describe) {
  const body = h("div", { class: "stack" });
  const filter = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter" });
  /** @type {T | undefined} */
  let answer;
  /** @type {Matches} */
  const matches = (...names) =>
    names.some((name) => name?.toLowerCase().includes(filter.value.trim().toLowerCase()));
  const draw = () => answer && redraw(body, ...describe(answer, matches));
  filter.addEventListener("input", draw);
  /** @param {AbortSignal} left */
  const refresh = async (left) => {
    answer = await ask(path, left);
    draw();
  };
  return { content: [body], filter, refresh };
}

/**
 * @param {string | undefined} name of the tab
 * @param {AbortSignal} left
 * @returns {View}
 */
export function dashboardView(name, left) {
  const [current, , seconds, open] = TABS.find((tab) => tab[0] === name) ?? OVERVIEW;
  const page = open();
  const tabs = TABS.map(([name, label]) =>
    h("a", { href: `#/dashboard/${name}`, "aria-current": name === current && "page" }, label),
  );
  const problem = h("p", { class: "problem", role: "alert" });
  const body = h("div", { class: "stack figures", hidden: true }, ...page.content);
  const keepCurrent = async () => {
    for (let renewed = new Date(); ;) {
      await pause(seconds * 1000, left);
      if (left.aborted) return;
      if (document.hidden) continue;
      try {
        await page.refresh(left);
        [renewed, problem.textContent] = [new Date(), ""];
      } catch (error) {
        redraw(problem, `These figures are from ${renewed.toLocaleTimeString()}. ${explain(error)}`);
      }
    }
  };
  const load = async () => {
    await page.refresh(left);
    body.hidden = false;
    tabs.find((tab) => tab.ariaCurrent)?.scrollIntoView({ block: "nearest", inline: "nearest" });
    keepCurrent();
  };
  return {
    title: "Dashboard",
    content: [
      h("div", { class: "heading dashboard-heading" }, h("h1", { class: "grow" }, "Dashboard"), page.filter),
      h("nav", { class: "tabs", "aria-label": "Dashboard" }, ...tabs),
      h("div", { class: "scroll" }, h("div", { class: "stack dashboard" }, problem, body)),
    ],
    load,
  };
}
