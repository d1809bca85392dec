// Uploads: dropped, chosen, instant, interrupted and refused.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { dirname, join } from "node:path";
import {
  ORIGIN,
  admin,
  button,
  choose,
  chooseFiles,
  dialog,
  lists,
  row,
  scenario,
  scratch,
  screenshot,
  submit,
  until,
} from "./harness.mjs";

const CHUNK_BYTES = 8 << 20;

function local(path, data) {
  mkdirSync(dirname(join(scratch, path)), { recursive: true });
  writeFileSync(join(scratch, path), data);
  return join(scratch, path);
}

const upload = (page, files) => chooseFiles(page, () => button(page, "Upload").click(), files);
const tray = (page) => page.getByRole("region", { name: "Uploads" });

/** Drags from outside the browser, as from a file manager. */
async function drop(page, target, files) {
  const { x, y, width, height } = await target.boundingBox();
  const session = await page.context().newCDPSession(page);
  const drag = { x: x + width / 2, y: y + height / 2, data: { items: [], files, dragOperationsMask: 1 } };
  for (const type of ["dragEnter", "dragOver", "drop"])
    await session.send("Input.dispatchDragEvent", { type, ...drag });
}

/** The offsets of the chunks that a page sends from now on. */
function chunksOf(page) {
  const offsets = [];
  page.on("request", (request) => {
    if (request.method() === "PUT") offsets.push(Number(new URL(request.url()).searchParams.get("offset")));
  });
  return offsets;
}

/** Stands before the gateway, and goes down, with every connection, once `limit` bytes have passed up. */
async function relay(limit) {
  const [sockets, gateway] = [new Set(), new URL(ORIGIN)];
  let [passed, down] = [0, false];
  const server = createServer((near) => {
    if (down) return near.destroy();
    const far = connect(gateway.port, gateway.hostname);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on("error", () => to.destroy()).pipe(to);
    }
    near.on("data", ({ length }) => {
      if (passed < limit && (passed += length) >= limit) cut();
    });
  });
  const cut = () => {
    down = true;
    for (const socket of sockets) socket.destroy();
  };
  await new Promise((resolve) => server.unref().listen(0, "127.0.0.1", resolve));
  return { origin: `http://127.0.0.1:${server.address().port}`, restart: () => (down = false) };
}

scenario("files and folders are dropped or chosen", async ({ user, open }) => {
  const page = await open(user);
  local("tree/sub/🦑.txt", "ink");
  mkdirSync(join(scratch, "tree/empty"));
  await drop(page, page.getByText("This folder is empty"), [join(scratch, "tree"), local("nothing", "")]);
  await tray(page).getByText("3 uploads complete").waitFor();
  await lists(page, ["tree", "nothing"]);
  assert.deepEqual(
    [await user.names("/tree"), String(await user.read("/tree/sub/🦑.txt"))],
    [["empty", "sub"], "ink"],
  );
  await drop(page, row(page, "tree"), [local("onto.txt", "a row")]);
  await until(() => user.names("/tree"), ["empty", "onto.txt", "sub"]);

  await button(page, "New").click();
  await chooseFiles(page, () => choose(page, "Upload a folder"), dirname(local("picked/one.txt", "1")));
  await lists(page, ["picked", "tree", "nothing"]);
  await upload(page, local("nothing", "kept"));
  await submit(page, {}, "Continue");
  await lists(page, ["picked", "tree", "nothing", "nothing (2)"]);
  await upload(page, local("nothing", "replaced"));
  await dialog(page).getByRole("combobox").selectOption("replace");
  await submit(page, {}, "Continue");
  await until(async () => String(await user.read("/nothing")), "replaced");
});

scenario("only content that the same user has is instant", async ({ user, newUser, open }) => {
  const [mine, theirs] = [randomBytes((4 << 20) + 1), randomBytes(1000)];
  await user.put("/first", mine);
  await (await newUser()).put("/theirs", theirs);
  const page = await open(user);
  const chunks = chunksOf(page);
  await upload(page, local("second", mine));
  await tray(page).getByText("Instant").waitFor();
  assert.ok(chunks.length === 0 && mine.equals(await user.read("/second")));
  await upload(page, local("theirs", theirs));
  await tray(page).getByText("2 uploads complete").waitFor();
  assert.deepEqual(chunks, [0]);
});

scenario("an upload outlasts a gateway that goes down", async ({ user, open, expect }) => {
  const [data, gateway] = [randomBytes(CHUNK_BYTES + (1 << 20)), await relay(CHUNK_BYTES + (512 << 10))];
  const page = await open(user, { origin: gateway.origin });
  const chunks = chunksOf(page);
  expect(/net::ERR_/);
  await upload(page, local("video.mp4", data));
  await tray(page).getByText("Reconnecting").waitFor();
  await screenshot(page, "uploading");
  assert.deepEqual(await user.names(), []);
  gateway.restart();
  await lists(page, ["video.mp4"]);
  assert.ok(data.equals(await user.read("/video.mp4")));
  assert.ok(
    chunks.slice(1).every((offset) => offset >= CHUNK_BYTES),
    `${chunks}`,
  );
});

scenario("an upload pauses, and goes on after a reload", async ({ user, open }) => {
  const data = randomBytes(CHUNK_BYTES + 1000);
  const [page, file] = [await open(user), local("disk.iso", data)];
  const second = new RegExp(`offset=${CHUNK_BYTES}`);
  await page.route(second, () => {}); // It never leaves.
  await Promise.all([page.waitForRequest(second), upload(page, file)]);
  await button(page, "Pause disk.iso").click();
  await Promise.all([page.waitForRequest(second), button(page, "Resume disk.iso").click()]);
  await page.reload();
  await page.unroute(second);
  await tray(page).getByText("8 MiB of 8 MiB · Choose it again").waitFor();
  const chunks = chunksOf(page);
  await chooseFiles(page, () => button(page, "Choose file").click(), file);
  await lists(page, ["disk.iso"]);
  assert.deepEqual(chunks, [CHUNK_BYTES]);
  assert.ok(data.equals(await user.read("/disk.iso")));
});

scenario("the quota is drawn, refuses at once, and is freed by a cancel", async ({ user, open, expect }) => {
  await admin.send("PUT", `/api/admin/${user.name}/quota`, { quota: 4096 });
  await user.put("/quarter", randomBytes(1024));
  const page = await open(user);
  const picture = page.getByRole("group", { name: "Storage" });
  await until(() => picture.textContent(), "25%1 KiB usedof 4 KiB");
  const chunks = chunksOf(page);
  expect(/status of 507/);
  await upload(page, local("too large", randomBytes(4000)));
  await tray(page).getByText("the quota has").waitFor();
  assert.deepEqual(chunks, []);

  await page.route(/offset=/, () => {});
  await upload(page, local("half", randomBytes(2048)));
  await picture.getByText("75%").waitFor();
  await button(page, "Cancel half").click();
  await picture.getByText("25%").waitFor();
});

scenario("a page without a secure context uploads without a hash", async ({ user, open }) => {
  const page = await open(user);
  await page.evaluate(() => Object.defineProperty(window, "isSecureContext", { value: false }));
  const [request] = await Promise.all([
    page.waitForRequest(/offset=0/),
    upload(page, local("plain", "no hash")),
  ]);
  await lists(page, ["plain"]);
  assert.ok(!request.url().includes("hash="));
});
