import assert from "node:assert/strict";
import { readFileSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { assertError, gatewayWith, newSecrets } from "./support/gateway.mjs";
import { sendJson } from "./upstream/anthropic.mjs";

test("accounts, keys, settings and cooldowns survive kill -9", async (t) => {
  const gateway = await gatewayWith(t, { a: "no-credit", b: "revoked", c: "throttled", d: "healthy" });
  await gateway.configure({ cooldown_secs: 900, system_prefix: "Rules" });
  await gateway.servedBy();
  await gateway.accountOnce("a", ({ status }) => status === "cooling_down");
  await gateway.kill();
  await gateway.start();

  const { accounts } = (await gateway.admin("GET", "/admin/pool")).body;
  assert.deepEqual(
    accounts.map(({ status }) => status),
    ["cooling_down", "disabled", "cooling_down", "available"],
  );
  assert.ok(accounts[0].cooldown_remaining_secs > 800 && accounts[0].cooldown_remaining_secs <= 900);
  assert.equal(await gateway.servedBy(), "d");
  assert.equal(gateway.attempts.length, 5);
  assert.equal(JSON.parse(gateway.attempts[4].body).system, "Rules");
});

test("no secret or prompt is readable in the data folder, the log or a reply", async (t) => {
  const echoes = (response, call) =>
    sendJson(response, 400, { type: "error", error: { type: "invalid_request_error", message: `key: ${call.key}` } });
  const gateway = await gatewayWith(t, { revoked: "revoked", echoing: echoes });
  const replies = [await (await gateway.call()).text()];
  for (const path of [
    "/admin/accounts",
    "/admin/pool",
    "/admin/keys",
    "/admin/config",
    "/admin/overview",
    "/admin/usage",
    "/health",
  ]) {
    replies.push(JSON.stringify(await gateway.admin("GET", path)));
  }
  await gateway.logged(1);
  await gateway.kill();
  const files = readdirSync(gateway.data, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const stored = files.map((entry) => readFileSync(join(entry.parentPath, entry.name), "latin1")).join();
  assert.match(stored, /account:echoing/);
  const everything = stored + gateway.log + replies.join();
  for (const secret of [
    gateway.key,
    "a private prompt",
    ...Object.values(gateway.secrets),
    ...Object.values(gateway.upstreamKeys),
  ]) {
    assert.ok(!everything.includes(secret), `${secret} is readable`);
  }
});

for (const lost of [false, true]) {
  test(`a wrong master key is a clear error and overwrites nothing (Pool storage ${lost ? "lost, so rebuilt from KV" : "intact"})`, async (t) => {
    const gateway = await gatewayWith(t, { off: "healthy", gone: "healthy", kept: "healthy" });
    await gateway.admin("PATCH", "/admin/accounts/off", { enabled: false });
    await gateway.admin("DELETE", "/admin/accounts/gone");
    await gateway.kill();
    if (lost) rmSync(join(gateway.data, "pool"), { recursive: true });

    for (const TIDEGATE_MASTER_KEY of [newSecrets().TIDEGATE_MASTER_KEY, "short"]) {
      await gateway.start({ TIDEGATE_MASTER_KEY });
      await assertError(await gateway.call(), 500, "api_error", /TIDEGATE_MASTER_KEY/);
      const { status, body } = await gateway.admin("POST", "/admin/accounts", {
        id: "kept",
        provider: "anthropic",
        auth: { type: "api_key", key: "k" },
      });
      assert.deepEqual([status, /TIDEGATE_MASTER_KEY/.test(body.error.message)], [500, true]);
      assert.equal((await gateway.admin("GET", "/health")).body.status, "unhealthy");
      await gateway.kill();
    }

    await gateway.start();
    const { accounts } = (await gateway.admin("GET", "/admin/accounts")).body;
    assert.deepEqual(
      accounts.map(({ id, status }) => [id, status]),
      [
        ["kept", "available"],
        ["off", "disabled"],
      ],
    );
    gateway.key = (await gateway.admin("POST", "/admin/keys", { name: "again" })).body.key;
    assert.equal(await gateway.servedBy(), "kept");
  });
}
