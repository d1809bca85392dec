// Previews show a file, and never run it.

import assert from "node:assert/strict";
import { ORIGIN, dialog, enter, scenario, screenshot, until } from "./harness.mjs";
import { PICTURE, redPdf } from "./samples.mjs";

/** The colour that is on the screen in the middle of a page. */
async function middle(page) {
  const png = await page.screenshot({ clip: { x: 760, y: 380, width: 1, height: 1 } });
  return page.evaluate(
    async (bytes) => {
      const canvas = new OffscreenCanvas(1, 1).getContext("2d");
      canvas.drawImage(await createImageBitmap(new Blob([new Uint8Array(bytes)])), 0, 0);
      return [...canvas.getImageData(0, 0, 1, 1).data.slice(0, 3)];
    },
    [...png],
  );
}

scenario("pictures, text and PDF are shown", async ({ user, open, visit }) => {
  const painter = await visit(ORIGIN);
  await user.put("/a.png", await painter.screenshot({ clip: { x: 0, y: 0, width: 320, height: 200 } }));
  await user.put("/b.svg", PICTURE);
  await user.put("/c.md", `# 报告\n${"a line\n".repeat(10)}`);
  await user.put("/d.pdf", redPdf());
  await user.put("/e.bin");
  const page = await open(user);
  const width = (name) =>
    dialog(page)
      .getByAltText(name)
      .evaluate((image) => image.naturalWidth);
  await enter(page, "a.png");
  await until(() => width("a.png"), 320);
  await page.keyboard.press("ArrowRight");
  await until(() => width("b.svg"), 960);
  await screenshot(page, "picture");
  await page.keyboard.press("ArrowRight");
  await dialog(page).getByText("# 报告").waitFor();
  await page.keyboard.press("ArrowRight");
  await until(() => middle(page), [255, 0, 0]);
  await screenshot(page, "pdf");
  await dialog(page).getByRole("button", { name: "Next" }).click();
  await dialog(page).getByText("No preview").waitFor();
});

scenario("uploaded HTML and SVG never run", async ({ user, open, expect }) => {
  const script = `<script>localStorage.setItem("ran", "yes"); alert("ran")</script>`;
  await user.put("/page.html", `<h1>markup</h1>${script}`);
  await user.put("/picture.svg", PICTURE.replace("</svg>", `${script}</svg>`));
  const page = await open(user);
  await enter(page, "page.html");
  await dialog(page).getByText("<h1>markup</h1>").waitFor();
  await page.keyboard.press("ArrowRight");
  await until(
    () =>
      dialog(page)
        .getByAltText("picture.svg")
        .evaluate((image) => image.naturalWidth),
    960,
  );

  expect(/Blocked script execution/);
  for (const name of ["page.html", "picture.svg"]) {
    await page.goto(`${ORIGIN}/api/files/content?inline=true&path=/${name}`);
    assert.equal(await page.evaluate(() => origin), "null");
  }
  await page.goto(ORIGIN);
  assert.equal(await page.evaluate(() => localStorage.getItem("ran")), null);
});
