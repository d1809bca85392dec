// Links, and folders shared with other users.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import {
  act,
  button,
  choose,
  dialog,
  download,
  enter,
  go,
  lists,
  ORIGIN,
  scenario,
  screenshot,
  submit,
  type,
  until,
} from "./harness.mjs";

scenario("a link opens with its password, until it is removed", async ({ user, open, visit, expect }) => {
  await user.put("/Trip/days/one.txt", "sunny");
  const page = await open(user);
  await act(page, "Trip", "Share");
  await dialog(page).getByLabel("Expires").selectOption("In a day");
  await submit(page, { Password: "sesame" }, "Create link");
  const url = await dialog(page).getByLabel("Link", { exact: true }).inputValue();
  const [link] = await user.send("GET", "/api/links");
  assert.equal(Math.round((link.expires - link.created) / 3600), 24);

  expect(/status of 40[14].*\/api\/public\//);
  const visitor = await visit(url);
  for (const password of ["wrong", "sesame"]) {
    await type(visitor.getByLabel("Password"), password);
    await button(visitor, "Open").click();
    await visitor.getByText(password === "wrong" ? "not this link's password" : "Download all").waitFor();
  }
  const zip = await download(visitor, () => button(visitor, "Download all").click());
  assert.deepEqual(
    [zip.name, String(execFileSync("unzip", ["-p", zip.path, "Trip/days/one.txt"]))],
    ["Trip.zip", "sunny"],
  );
  await enter(visitor, "days");
  await lists(visitor, ["one.txt"]);
  await screenshot(visitor, "link");
  await enter(visitor, "one.txt");
  await dialog(visitor).getByText("sunny").waitFor();

  await page.keyboard.press("Escape");
  await go(page, "Shared by me");
  await button(page, "Remove link").click();
  await page.getByText("You share nothing").waitFor();
  await visitor.reload();
  await visitor.getByText("This link leads nowhere").waitFor();
});

scenario("a link to a file shows it", async ({ user, visit }) => {
  await user.put("/note.txt", "for anyone");
  const visitor = await visit(ORIGIN + (await user.send("POST", "/api/links", { path: "/note.txt" })).url);
  await visitor.getByText("for anyone").waitFor();
  const file = await download(visitor, () => button(visitor, "Download").click());
  assert.deepEqual([file.name, readFileSync(file.path, "utf8")], ["note.txt", "for anyone"]);
});

scenario(
  "a folder is shared to view, then to edit, then not at all",
  async ({ user, newUser, open, expect }) => {
    const guest = await newUser();
    await user.put("/Team/plan.txt");
    const [page, guests] = [await open(user), await open(guest)];
    await go(guests, "Shared with me");
    await act(page, "Team", "Share");
    await submit(page, { "User name": guest.name }, "Share");
    await enter(guests, "Team");
    await button(guests, "Actions for plan.txt").click();
    assert.deepEqual(await guests.getByRole("menuitem").allTextContents(), ["Download", "Copy"]);
    assert.equal(await button(guests, "New").count(), 0);
    await choose(guests, "Copy");
    await submit(guests, {}, "Copy here");
    await until(() => guest.names(), ["plan.txt"]);

    await button(dialog(page), "Create link").click();
    await dialog(page).getByLabel(`Access of ${guest.name}`).selectOption("Can edit");
    await button(guests, "New").click();
    await choose(guests, "New folder");
    await submit(guests, { Name: "From the guest" }, "Create");
    await until(() => user.names("/Team"), ["From the guest", "plan.txt"]);
    await screenshot(page, "share");

    expect(/status of 404.*share=/);
    await button(page, `Stop sharing with ${guest.name}`).click();
    await guests.getByText("Nothing is here").waitFor();
  },
);
