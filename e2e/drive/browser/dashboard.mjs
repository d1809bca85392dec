// The administrators' dashboard. These tests change the cluster with `cuttle`, and put it back.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { promisify } from "node:util";
import { go, scenario, scratch, screenshot, type, uniqueName, until } from "./harness.mjs";

const { env } = process;
const MARKUP = '<img src=x onerror="alert(1)">';
const TABS = {
  Hosts: "Hosts and OSDs",
  Pools: "Pools",
  Volumes: "Volumes",
  iSCSI: "Sessions",
  Buckets: "Buckets",
  Usage: "Usage by user",
  Overview: "Health",
};

const cuttle = (...words) => promisify(execFile)("cuttle", words);
const region = (page, name) => page.getByRole("region", { name, exact: true });
const says = (scope, pattern) => scope.filter({ hasText: pattern }).waitFor();
const line = (page, table, text) => region(page, table).getByRole("row").filter({ hasText: text });

async function tab(page, name) {
  await page.getByRole("navigation", { name: "Dashboard" }).getByRole("link", { name }).click();
  await region(page, TABS[name]).waitFor();
}

/** Logs in to a target as an initiator does, in one request, and returns the connection. */
async function logIn(initiator, target) {
  const keys = Buffer.from(`InitiatorName=${initiator}\0TargetName=${target}\0SessionType=Normal\0`);
  const request = Buffer.alloc(48 + 4 * Math.ceil(keys.length / 4));
  request.set([0x43, 0x87]);
  request.writeUIntBE(keys.length, 5, 3);
  keys.copy(request, 48);
  const [host, port] = env.CUTTLE_ISCSI_PORTAL_1.split(":");
  const socket = connect(Number(port), host).unref();
  socket.write(request);
  const reply = await new Promise((resolve, reject) => socket.once("data", resolve).on("error", reject));
  assert.equal(reply.readUInt16BE(36), 0);
  return socket;
}

/** Makes a bucket with one object through Swift, and returns what deletes them. */
async function makeBucket(name, bytes) {
  const { headers } = await fetch(env.ST_AUTH, {
    headers: { "X-Auth-User": env.ST_USER, "X-Auth-Key": env.ST_KEY },
  });
  const send = async (method, path, body) => {
    const options = { method, body, headers: { "X-Auth-Token": headers.get("X-Auth-Token") } };
    const response = await fetch(`${headers.get("X-Storage-Url")}/${path}`, options);
    assert.ok(response.ok, await response.text());
  };
  await send("PUT", name);
  await send("PUT", `${name}/object`, new Uint8Array(bytes));
  return () => send("DELETE", `${name}/object`).then(() => send("DELETE", name));
}

scenario(
  "the dashboard follows health and traffic, and says when it cannot",
  async ({ newUser, open, expect }) => {
    const operator = await newUser({ role: "admin" });
    await cuttle("status", "--wait-clean", "120s");
    const page = await open(operator);
    await go(page, "Dashboard");
    await says(region(page, "Health"), "Healthy");
    await says(region(page, "Capacity"), /of [\d.]+ GiB used/);
    await says(region(page, "Placement groups"), /(\d+) of \1 clean/);
    await says(region(page, "Daemons"), /3 of 3 OSDs up/);

    const written = (chart) => region(page, chart).getByRole("definition").last().textContent();
    await until(async () => {
      await operator.put("/load", crypto.getRandomValues(new Uint8Array(60_000)));
      const values = await Promise.all(["IOPS", "Throughput", "Latency", "Network"].map(written));
      return values.map((value) => parseFloat(value) > 0);
    }, [true, true, true, true]);
    assert.match(await region(page, "IOPS").locator(".stroke").last().getAttribute("d"), /^M[\d. L]+h0$/);
    await region(page, "IOPS").locator(".plot").hover();
    await says(region(page, "IOPS"), /\d\d:\d\d:\d\d/);

    await cuttle("maintenance", "start");
    try {
      await says(region(page, "Health"), /Needs attention.*End the maintenance when the work is done/);
      await screenshot(page, "dashboard warning");
    } finally {
      await cuttle("maintenance", "stop");
    }
    await says(region(page, "Health"), "Healthy");

    expect(/ERR_FAILED at .*\/api\/cluster/);
    await page.route(/\/api\/cluster/, (route) => route.abort());
    await says(page.getByRole("alert"), /These figures are from .* cannot be reached/);
    await page.unrouteAll();
    await page.getByText("These figures are from").waitFor({ state: "hidden" });
  },
);

scenario("the dashboard lists what the cluster holds, also on a phone", async ({ newUser, open }) => {
  const [operator, owner] = [
    await newUser({ role: "admin" }),
    await newUser({ quota: 1 << 20, display_name: MARKUP }),
  ];
  const [volume, bucket, image] = [uniqueName(), uniqueName(), join(scratch, "image")];
  const [target, initiator] = [`iqn.2026-01.test:${volume}`, `iqn.2026-01.test:host-${volume}`];
  writeFileSync(image, Buffer.alloc(1 << 20, 1));
  await cuttle("volume", "import", image, volume, "--size", "4Mi");
  await cuttle("iscsi", "target", "create", target);
  await cuttle("iscsi", "lun", "add", target, "--volume", volume);
  await cuttle("iscsi", "allow", target, "--initiator", initiator);
  await owner.put("/half", new Uint8Array(512 << 10));
  const [session, deleteBucket] = [await logIn(initiator, target), await makeBucket(bucket, 2048)];
  try {
    const page = await open(operator);
    await go(page, "Dashboard");
    await tab(page, "Hosts");
    const names = () => page.locator(".branch > :is(strong, span:not([class]))").allTextContents();
    await until(names, ["host-0", "osd.0", "host-1", "osd.1", "host-2", "osd.2"]);
    await says(line(page, "Hosts and OSDs", "osd.1"), /Up.* of [\d.]+ GiB/);
    await says(line(page, "Monitors", "Leader"), "In quorum");
    await screenshot(page, "dashboard hosts");
    await type(page.getByLabel("Filter"), "HOST-2");
    await until(names, ["host-2", "osd.2"]);

    await tab(page, "Pools");
    await says(line(page, "Pools", "default"), "3 replicas by host");
    await tab(page, "Volumes");
    await says(line(page, "Volumes", volume), /Block · default.*1 MiB of 4 MiB.*iscsi/);
    await screenshot(page, "dashboard volumes");
    await tab(page, "iSCSI");
    await says(line(page, "Sessions", initiator), target);
    await says(line(page, "Targets", target), new RegExp(`${volume}1$`));
    await tab(page, "Buckets");
    await says(line(page, "Buckets", bucket), new RegExp(`${env.CUTTLE_USER}.*12 KiB$`));
    await tab(page, "Usage");
    await says(line(page, "Usage by user", owner.name), `${MARKUP}512 KiB of 1 MiB`);

    await page.setViewportSize({ width: 375, height: 720 });
    await page.emulateMedia({ colorScheme: "dark" });
    for (const name of Object.keys(TABS)) {
      await tab(page, name);
      await screenshot(page, `dashboard phone ${name}`);
      const wide = await page
        .locator(".scroll, .sheet")
        .evaluateAll((all) => all.filter((it) => it.scrollWidth > it.clientWidth).length);
      assert.equal(wide, 0, name);
    }
  } finally {
    session.destroy();
    await deleteBucket();
    await cuttle("iscsi", "target", "delete", target);
    await cuttle("volume", "delete", volume, "--now");
  }
});

scenario("the dashboard is refused to anyone but an administrator", async ({ user, open, expect }) => {
  const page = await open(user);
  assert.equal(await page.getByRole("link", { name: "Dashboard" }).count(), 0);
  expect(/403 .* at .*\/api\/cluster/);
  await page.evaluate(() => (location.hash = "#/dashboard"));
  await page.getByText("Only an administrator may do this").waitFor();
});
