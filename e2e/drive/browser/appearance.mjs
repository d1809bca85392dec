// Dark mode, tiles and a phone.

import assert from "node:assert/strict";
import { admin, act, button, dialog, lists, row, scenario, screenshot, until } from "./harness.mjs";
import { PICTURE, redPdf } from "./samples.mjs";

async function furnish(user) {
  await admin.send("PUT", `/api/admin/${user.name}`, { quota: 8 << 20, display_name: "Design" });
  for (const folder of ["Contracts", "Photos", "Research"]) await user.mkdir(`/${folder}`);
  await user.put("/Annual report.pdf", redPdf().padEnd(840_000));
  await user.put("/Harbour at dusk.svg", PICTURE);
  await user.put("/Interview.mp3", new Uint8Array(1_300_000));
  await user.put("/Meeting notes.md", "notes ".repeat(900));
  await user.put("/Site backup.tar.gz", new Uint8Array(950_000));
  await user.put("/预算 2027.csv", "1,2\n".repeat(9000));
  await user.send("PUT", "/api/favourites?path=/Research");
  await user.send("POST", "/api/links", { path: "/Photos" });
}

const isDark = (page) =>
  page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)) < 128);

scenario("the theme follows the system until one is chosen", async ({ user, open }) => {
  await furnish(user);
  const page = await open(user, { viewport: { width: 1100, height: 640 } });
  await row(page, "Photos").waitFor();
  assert.equal(await isDark(page), false);
  await screenshot(page, "files");
  await page.emulateMedia({ colorScheme: "dark" });
  assert.equal(await isDark(page), true);
  await button(page, "Show as tiles").click();
  await until(() => page.locator(".thumb img").evaluate((image) => image.naturalWidth), 960);
  await row(page, "Photos").getByRole("checkbox").check();
  await button(page, "More actions").click();
  await screenshot(page, "dark");
  await button(page, "Switch theme").click();
  await page.reload();
  await button(page, "Show as list").waitFor();
  assert.equal(await isDark(page), false);
});

scenario("a phone shows everything within its width, and works by touch", async ({ user, open }) => {
  await furnish(user);
  await user.put(`/Photos/${"a very long name ".repeat(8)}.txt`);
  const page = await open(user, { viewport: { width: 375, height: 720 }, isMobile: true, hasTouch: true });
  const overflowing = () =>
    page.evaluate(() =>
      [...document.querySelectorAll("main *, .topbar *, dialog *")]
        .filter((element) => element.checkVisibility() && element.getBoundingClientRect().right > 375)
        .map((element) => element.className),
    );
  await row(page, "Photos").waitFor();
  await screenshot(page, "phone");
  await act(page, "Photos", "Share");
  await dialog(page).waitFor();
  assert.deepEqual(await overflowing(), []);
  await screenshot(page, "phone share");
  await button(page, "Close").tap();
  await row(page, "Photos").tap();
  await page.getByLabel("Select a very long").tap();
  assert.deepEqual(await overflowing(), []);
  await screenshot(page, "phone selection");
  await button(page, "Menu").tap();
  await screenshot(page, "phone menu");
  await page.getByRole("link", { name: "Favourites" }).tap();
  await lists(page, ["Research"]);
});
