// Gives each test a user of its own and a signed-in page.
//
// Invariant: a test fails on any script error, native dialog or request that leaves the gateway, and on any error
// in the console but a refusal that the test has said it expects.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

const { env } = process;
const { chromium } = createRequire(`${env.CUTTLE_NODE_PACKAGES}/`)("playwright-core");

/** Only turns a hang into a failure. */
const PATIENCE_MS = Number(env.CUTTLE_PATIENCE_MS ?? 30_000);
export const ORIGIN = env.CUTTLE_WEB_URL;
export const PASSWORD = "correct horse";
export const scratch = mkdtempSync(join(tmpdir(), "cuttle-browser."));

const browser = await chromium.launch({
  executablePath: env.CUTTLE_CHROMIUM,
  args: [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
  ],
});
after(async () => {
  await browser.close();
  rmSync(scratch, { recursive: true });
});

/** Another device of a user: it speaks REST, to the other gateway. */
async function device(name, password) {
  const headers = {};
  const send = async (method, target, body) => {
    const raw = body === undefined || typeof body === "string" || body instanceof Uint8Array;
    const response = await fetch(env.CUTTLE_WEB_URL_1 + target, {
      method,
      headers,
      body: raw ? body : JSON.stringify(body),
    });
    const bytes = Buffer.from(await response.arrayBuffer());
    assert.ok(response.ok, `${method} ${target}: ${bytes}`);
    return response.headers.get("content-type") === "application/json" ? JSON.parse(bytes) : bytes;
  };
  headers.Authorization = `Bearer ${(await send("POST", "/api/user/login", { username: name, password })).token}`;
  const at = (route, path) => `/api/${route}?parents=true&path=${encodeURIComponent(path)}`;
  return {
    name,
    send,
    put: (path, data = path) => send("PUT", `${at("files/content", path)}&replace=true`, data),
    mkdir: (path) => send("POST", at("files/folder", path)),
    read: (path) => send("GET", at("files/content", path)),
    names: async (path = "/") => (await send("GET", at("files", path))).entries.map((entry) => entry.name),
  };
}

export const admin = await device(env.CUTTLE_USER, env.CUTTLE_PASSWORD);
export const uniqueName = () => `test-${randomBytes(3).toString("hex")}`;

/** `body` gets `user`, and functions that make more users and open pages. */
export function scenario(name, body) {
  test(name, async () => {
    const [problems, contexts, users, expected] = [[], [], [], []];
    const newUser = async (settings = {}) => {
      const name = uniqueName();
      await admin.send("PUT", `/api/admin/${name}`, { password: PASSWORD, ...settings });
      users.push(name);
      return device(name, PASSWORD);
    };
    const visit = async (url, options = {}) => {
      const context = await browser.newContext({
        viewport: { width: 1280, height: 800 },
        locale: "en-GB",
        ...options,
      });
      contexts.push(context);
      context.setDefaultTimeout(PATIENCE_MS);
      watch(context, new URL(url).origin, problems, expected);
      const page = await context.newPage();
      await page.goto(url);
      return page;
    };
    const open = async (user, { origin = ORIGIN, ...options } = {}) => {
      const page = await visit(origin, options);
      await signIn(page, user.name, PASSWORD);
      await page.getByRole("heading", { name: "My files" }).waitFor();
      return page;
    };
    try {
      await body({
        user: await newUser(),
        newUser,
        visit,
        open,
        expect: (pattern) => expected.push(pattern),
      });
      assert.deepEqual(problems, []);
    } catch (error) {
      for (const page of contexts.flatMap((context) => context.pages()))
        await screenshot(page, `failed ${name}`);
      throw problems.length ? new Error(problems.join("\n"), { cause: error }) : error;
    } finally {
      for (const context of contexts) await context.close();
      for (const name of users) await admin.send("DELETE", `/api/admin/${name}`);
    }
  });
}

function watch(context, origin, problems, expected) {
  context.on("weberror", (error) => problems.push(`script error: ${error.error().stack}`));
  context.on("console", (message) => {
    const text = `${message.text()} at ${message.location().url}`;
    if (message.type() === "error" && !expected.some((pattern) => pattern.test(text))) problems.push(text);
  });
  context.on("request", (request) => {
    // The PDF viewer is a part of the browser.
    const isLocal = request.url().startsWith(`${origin}/`) || /^chrome(-extension)?:/.test(request.url());
    if (!isLocal) problems.push(`request to ${request.url()}`);
  });
  context.on("dialog", (dialog) => {
    if (dialog.type() !== "beforeunload") problems.push(`a script opened a dialog: ${dialog.message()}`);
    dialog.accept();
  });
}

export async function signIn(page, name, password) {
  await type(page.getByLabel("User name"), name);
  await type(page.getByLabel("Password"), password);
  await page.keyboard.press("Enter");
}

export async function screenshot(page, name) {
  if (env.CUTTLE_SCREENSHOTS)
    await page.screenshot({ path: join(env.CUTTLE_SCREENSHOTS, `${name}.png`), animations: "disabled" });
}

/** Waits until `read` gives `expected`. */
export async function until(read, expected) {
  for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(40)) {
    const found = await read();
    try {
      return assert.deepEqual(found, expected);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const row = (page, name) => page.getByRole("row", { name, exact: true });
export const dialog = (page) => page.getByRole("dialog").last();
export const lists = (page, names) => until(() => page.locator(".entry .title").allTextContents(), names);
export const choose = (page, name) => page.getByRole("menuitem", { name, exact: true }).click();
export const enter = (page, name) => button(row(page, name), name).click();

export async function go(page, name) {
  await page.getByRole("navigation", { name: "Places" }).getByRole("link", { name }).click();
  await page.getByRole("heading", { name, exact: true }).waitFor();
}

/** Chooses from the menu of a row. */
export async function act(page, name, action) {
  await button(page, `Actions for ${name}`).click();
  await choose(page, action);
}

/** `fill` alone would type nothing, and say nothing, while a dialog that is about to close covers the field. */
export async function type(field, text) {
  await field.click();
  await field.fill(text);
}

/** Fills in the top dialog, by label, and confirms it. */
export async function submit(page, values, confirm) {
  for (const [label, value] of Object.entries(values))
    await type(dialog(page).getByLabel(label, { exact: true }), value);
  await button(dialog(page), confirm).click();
}

export async function download(page, start) {
  const [started] = await Promise.all([page.waitForEvent("download"), start()]);
  return { name: started.suggestedFilename(), path: await started.path() };
}

export async function chooseFiles(page, start, files) {
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), start()]);
  await chooser.setFiles(files);
}
