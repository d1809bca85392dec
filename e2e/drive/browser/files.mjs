// Browsing and arranging files.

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
  row,
  scenario,
  submit,
  type,
  until,
} from "./harness.mjs";

scenario("browse, sort and search, and see what another device does", async ({ user, open }) => {
  await user.put("/file 10.txt", "1");
  await user.put("/file 9.txt", "12345");
  await user.put("/zoo/deep/Résumé.txt");
  const page = await open(user);
  await lists(page, ["zoo", "file 9.txt", "file 10.txt"]);
  await button(page, "Name").click();
  await lists(page, ["zoo", "file 10.txt", "file 9.txt"]);
  await button(page, "Size").click();
  await lists(page, ["zoo", "file 9.txt", "file 10.txt"]);

  await row(page, "file 9.txt").getByRole("checkbox").check();
  await user.put("/from elsewhere.txt", "123");
  await lists(page, ["zoo", "file 9.txt", "from elsewhere.txt", "file 10.txt"]);
  assert.equal(await row(page, "file 9.txt").getAttribute("aria-selected"), "true");

  await type(page.getByRole("searchbox"), "resume");
  await lists(page, ["Résumé.txt"]);
  await act(page, "Résumé.txt", "Show in folder");
  await page.getByRole("heading", { name: "deep" }).waitFor();
  await page.getByRole("navigation", { name: "Path" }).getByRole("link", { name: "zoo" }).click();
  await lists(page, ["deep"]);
  await page.goBack();
  await page.reload();
  await lists(page, ["Résumé.txt"]);
});

scenario("make, edit, rename, move, copy and star", async ({ user, open, expect }) => {
  const page = await open(user);
  await button(page, "New").click();
  await choose(page, "New folder");
  await submit(page, { Name: "Plans" }, "Create");
  await button(page, "New").click();
  await choose(page, "New text file");
  await submit(page, { Name: "a.txt", Text: "first" }, "Create");
  await act(page, "a.txt", "Edit");
  await submit(page, { Text: "second" }, "Save");
  await until(async () => String(await user.read("/a.txt")), "second");

  expect(/status of (400|409|412)/);
  await act(page, "a.txt", "Edit");
  await dialog(page).waitFor();
  await user.put("/a.txt", "third");
  await submit(page, { Text: "stale" }, "Save");
  await dialog(page).getByText("has changed meanwhile").waitFor();
  await page.keyboard.press("Escape");

  await act(page, "a.txt", "Rename");
  for (const [Name, reason] of [
    ["..", "cannot be empty"],
    ["x/y", "cannot contain"],
    ["Plans", "already exists"],
  ]) {
    await submit(page, { Name }, "Rename");
    await dialog(page).getByText(reason).waitFor();
  }
  await submit(page, { Name: "b.txt" }, "Rename");
  await act(page, "b.txt", "Copy");
  await submit(page, {}, "Copy here");
  await lists(page, ["Plans", "b (2).txt", "b.txt"]);
  await act(page, "b.txt", "Move");
  await button(dialog(page), "Plans").click();
  await submit(page, {}, "Move here");
  await lists(page, ["Plans", "b (2).txt"]);
  await row(page, "b (2).txt").dragTo(row(page, "Plans"));
  await until(() => user.names("/Plans"), ["b (2).txt", "b.txt"]);
  assert.equal(String(await user.read("/Plans/b (2).txt")), "third");

  await row(page, "Plans").click({ button: "right" });
  await choose(page, "Add to favourites");
  await go(page, "Favourites");
  await lists(page, ["Plans"]);
  await act(page, "Plans", "Remove from favourites");
  await page.getByText("No favourites yet").waitFor();
});

scenario("the recycle bin gives back, and erases when told twice", async ({ user, open }) => {
  for (const path of ["/a", "/b", "/c/d"]) await user.put(path);
  const page = await open(user);
  await act(page, "a", "Delete");
  await lists(page, ["c", "b"]);
  await button(page, "Undo").click();
  await lists(page, ["c", "a", "b"]);
  await page.getByLabel("Select all").check();
  await button(page, "Delete").click();
  await lists(page, []);
  await go(page, "Recycle bin");
  await act(page, "c", "Restore");
  await act(page, "a", "Delete for good");
  await submit(page, {}, "Delete for good");
  await lists(page, ["b"]);
  await button(page, "Empty bin").click();
  await submit(page, {}, "Delete for good");
  await page.getByText("The bin is empty").waitFor();
  assert.deepEqual([await user.names(), await user.names("/c")], [["c"], ["d"]]);
});

scenario("odd names stay text, and download as they are", async ({ user, open }) => {
  const folder = `<img src=x onerror=alert(1)> #?%2F`;
  const names = ["..two dots.txt", `"quoted" & 'more'.txt`, "cafe\u0301 🦑 报告.txt"];
  for (const name of names) await user.put(`/${folder}/${name}`, name);
  const page = await open(user);
  const zip = await download(page, () => act(page, folder, "Download"));
  const unzip = (...options) =>
    String(execFileSync("unzip", [...options, zip.path], { env: { ...process.env, LC_ALL: "C.UTF-8" } }));
  assert.deepEqual(
    unzip("-Z1").trim().split("\n").sort(),
    ["", ...names].map((name) => `${folder}/${name}`).sort(),
  );
  assert.equal(unzip("-p").length, names.join("").length);

  await enter(page, folder);
  await lists(page, names);
  await page.getByRole("heading", { name: folder }).waitFor();
  const file = await download(page, () => act(page, names[2], "Download"));
  assert.deepEqual(
    [file.name.normalize(), readFileSync(file.path, "utf8")],
    [names[2].normalize(), names[2]],
  );
  assert.equal(await page.locator("main img").count(), 0);
});

scenario("the keyboard alone is enough", async ({ user, open }) => {
  for (const path of ["/folder/inner.txt", "/a.txt", "/b.txt", "/c.txt"]) await user.put(path);
  const page = await open(user);
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  const focused = (name) => until(() => page.evaluate(() => document.activeElement.ariaLabel), name);
  await focused("folder");
  await press("Enter");
  await focused("inner.txt");
  await press("Backspace");
  await focused("folder");
  await press("ArrowDown", "F2", "z", "Enter");
  await lists(page, ["folder", "b.txt", "c.txt", "z.txt"]);
  await press("Home", "ArrowDown", "Shift+ArrowDown", "Delete");
  await lists(page, ["folder", "z.txt"]);
  await press("End", ".", "ArrowDown", "Escape", "n", "x", "Enter");
  await lists(page, ["folder", "x", "z.txt"]);
  await press("/", "i", "n", "Enter");
  await lists(page, ["inner.txt"]);
  await press("ArrowDown", "Enter");
  await dialog(page).getByText("/folder/inner.txt").waitFor();
  await press("Escape", "?");
  await page.getByRole("dialog", { name: "Keyboard shortcuts" }).waitFor();
});

scenario("a long folder is drawn as it scrolls", async ({ user, open }) => {
  await Promise.all(Array.from({ length: 230 }, (_, number) => user.mkdir(`/${number}`)));
  const page = await open(user);
  await until(() => page.locator(".entry").count(), 200);
  await row(page, "170").scrollIntoViewIfNeeded();
  await row(page, "229").waitFor();
});
