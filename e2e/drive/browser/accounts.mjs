// Signing in and out, a user's own settings, and administration.

import assert from "node:assert/strict";
import {
  admin,
  button,
  choose,
  dialog,
  go,
  ORIGIN,
  PASSWORD,
  scenario,
  screenshot,
  signIn,
  submit,
  type,
  uniqueName,
  until,
} from "./harness.mjs";

const login = (username, password) => admin.send("POST", "/api/user/login", { username, password });

scenario("sign in and out, and be signed out", async ({ user, newUser, visit, expect }) => {
  const page = await visit(ORIGIN);
  expect(/status of 401/);
  await signIn(page, user.name, "not the password");
  await page.getByText("The user name or password is wrong").waitFor();
  await screenshot(page, "sign-in");
  await signIn(page, user.name, PASSWORD);
  await button(page, "Account").click();
  assert.equal(await page.evaluate(() => document.cookie), "");
  assert.equal(await page.getByRole("link", { name: "Users" }).count(), 0);
  await choose(page, `Sign out ${user.name}`);
  await signIn(page, user.name, PASSWORD);
  await page.getByText("This folder is empty").waitFor();

  await admin.send("PUT", `/api/admin/${user.name}/auth`, { disabled: true });
  await until(async () => (await page.request.get(`${ORIGIN}/api/session`)).json(), { user: null });
  // A change makes the page ask again.
  const other = await newUser();
  await other.mkdir("/gift");
  await other.send("POST", "/api/shares", { path: "/gift", user: user.name });
  await page.getByRole("heading", { name: "Sign in" }).waitFor();
});

scenario("users manage their name, password, app passwords and S3 keys", async ({ user, open }) => {
  const page = await open(user);
  await button(page, "Account").click();
  await choose(page, "Settings");
  await type(page.getByLabel("Display name"), "Zebra");
  await button(page, "Save name").click();
  await until(() => button(page, "Account").textContent(), "Z");

  await button(page, "New app password").click();
  await submit(page, { Label: "Laptop" }, "Create");
  await login(user.name, await page.getByLabel("App password", { exact: true }).inputValue());
  await page.keyboard.press("Escape");
  await button(page, "New S3 key").click();
  await submit(page, { Label: "Backups" }, "Create");
  const key = await page.getByLabel("Access key", { exact: true }).inputValue();
  assert.equal((await user.send("GET", "/api/user/s3-keys"))[0].id, key);
  await page.keyboard.press("Escape");
  await screenshot(page, "settings");
  for (const [section, route] of [
    ["App passwords", "app-passwords"],
    ["S3 keys", "s3-keys"],
  ]) {
    await button(page.getByRole("region", { name: section }), "Revoke").click();
    await submit(page, {}, "Revoke");
    await until(() => user.send("GET", `/api/user/${route}`), []);
  }

  await type(page.getByLabel("Current password"), PASSWORD);
  for (const label of ["New password", "Repeat it"]) await type(page.getByLabel(label), "battery staple");
  await button(page, "Change password").click();
  await page.getByText("Your password is changed").waitFor();
  await login(user.name, "battery staple");
  await go(page, "My files");
});

scenario("administrators manage users, and read what was done", async ({ newUser, open }) => {
  const [page, name] = [await open(await newUser({ role: "admin" })), uniqueName()];
  const account = async () => {
    const { role, quota, allowed, disabled, permissions } = await admin.send("GET", `/api/admin/${name}`);
    return { role, quota, allowed, disabled, shares: permissions.includes("share") };
  };
  await go(page, "Users");
  await button(page, "New user").click();
  await submit(page, { "User name": name, Password: PASSWORD, Quota: "lots" }, "Create");
  await dialog(page).getByText("is not a size").waitFor();
  await submit(page, { Quota: "1.5 GiB" }, "Create");
  await type(page.getByLabel("Filter users"), name);
  await page.getByText("0 B of 1.5 GiB").waitFor();
  await login(name, PASSWORD);

  await button(page, `Edit ${name}`).click();
  await dialog(page).getByLabel("Role").selectOption("Read-only");
  await dialog(page).getByLabel("Share").uncheck();
  await dialog(page).getByLabel("Disable this account").check();
  await screenshot(page, "user");
  await submit(page, { "Allowed addresses": "10.0.0.0/8, 192.0.2.7", Quota: "" }, "Save");
  await until(account, {
    role: "read-only",
    quota: null,
    allowed: ["10.0.0.0/8", "192.0.2.7/32"],
    disabled: true,
    shares: false,
  });
  await type(page.getByLabel("Filter users"), "");
  await screenshot(page, "users");

  await button(page, `Delete ${name}`).click();
  await submit(page, { "Type the user name to confirm": name }, "Delete user");
  await button(page, `Edit ${name}`).waitFor({ state: "detached" });
  await go(page, "Audit log");
  const actions = page.getByRole("row").filter({ hasText: name }).locator(".badge");
  await until(() => actions.allTextContents(), ["delete-user", "update-user", "create-user"]);
  await screenshot(page, "audit");
});
