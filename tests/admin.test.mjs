import assert from "node:assert/strict";
import { test } from "node:test";
import { ask, assertError, gatewayWith } from "./support/gateway.mjs";

const account = (rest) => ({
  id: "x",
  provider: "anthropic",
  auth: { type: "api_key", key: "sk-ant-api03-made-up" },
  ...rest,
});

test("admin routes take the admin token only, and are off when none is set", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const pool = (token) => fetch(`${gateway.url}/admin/pool`, { headers: { authorization: `Bearer ${token}` } });
  for (const token of ["", "wrong", gateway.key]) await assertError(await pool(token), 401, "authentication_error");
  await assertError(
    await gateway.call(ask(), { headers: { "x-api-key": gateway.secrets.TIDEGATE_ADMIN_TOKEN } }),
    401,
    "authentication_error",
  );

  await gateway.servedBy();
  await gateway.logged(2);
  const { body } = await gateway.admin("GET", "/health");
  assert.deepEqual(
    [body.status, body.requests_served, body.errors_total, body.pool.accounts_available],
    ["healthy", 1, 0, 1],
  );

  await gateway.kill();
  await gateway.start({ TIDEGATE_ADMIN_TOKEN: "" });
  await assertError(await pool(""), 403, "permission_error", /TIDEGATE_ADMIN_TOKEN/);
});

test("a bad account, key or setting is a 400 that names the field and changes nothing", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const state = () => Promise.all(["accounts", "keys", "config"].map((name) => gateway.admin("GET", `/admin/${name}`)));
  const before = await state();
  for (const [method, path, body, field] of [
    ["POST", "accounts", account({ id: "../x" }), "id"],
    ["POST", "accounts", account({ provider: "other" }), "provider"],
    ["POST", "accounts", account({ weight: 0 }), "weight"],
    ["POST", "accounts", account({ wieght: 2 }), "wieght"],
    ["POST", "accounts", account({ base_url: "http://host.example" }), "base_url"],
    ["POST", "accounts", account({ base_url: "https://user@host.example" }), "base_url"],
    ["POST", "accounts", account({ auth: "sk-ant-api03-made-up" }), "auth"],
    ["POST", "accounts", account({ auth: { type: "api_key", key: "made-up\nkey" } }), "auth.key"],
    ["PATCH", "accounts/a", { base_url: "https://host.example" }, "base_url"],
    ["PATCH", "accounts/a", { id: "b" }, "id"],
    ["POST", "keys", { name: "" }, "name"],
    ["PATCH", "config", { cooldown_secs: 60, strategy: "random" }, "strategy"],
    ["PATCH", "config", { timeout_secs: -1 }, "timeout_secs"],
    ["PATCH", "config", { headers: { "User-Agent": "other" } }, "headers.user-agent"],
    ["PATCH", "config", [], "body"],
  ]) {
    const {
      status,
      body: { error },
    } = await gateway.admin(method, `/admin/${path}`, body);
    assert.deepEqual([status, error.message.split(":")[0]], [400, field]);
    assert.doesNotMatch(error.message, /made-up/);
  }
  assert.equal((await gateway.admin("POST", "/admin/accounts", account({ id: "a" }))).status, 409);
  assert.equal((await gateway.admin("POST", "/admin/accounts", "{")).status, 400);
  assert.equal((await gateway.admin("DELETE", "/admin/accounts/missing")).status, 404);
  assert.deepEqual(await state(), before);
});

test("subscription tokens and logins are refused on any provider, with the reason", async (t) => {
  const gateway = await gatewayWith(t);
  for (const change of [
    { auth: { type: "api_key", key: " sk-ant-oat01-made-up" } },
    { auth: { type: "oauth" } },
    { provider: "vertex", auth: { type: "oauth", refresh: "sk-ant-ort01-made-up" } },
    { provider: "foundry", auth: { type: "oauth", token_url: "https://console.anthropic.com/v1/oauth/token" } },
    { base_url: "https://claude.ai" },
  ]) {
    const { status, body } = await gateway.admin("POST", "/admin/accounts", account(change));
    assert.equal(status, 400);
    assert.match(body.error.message, /subscription.*reserved.*API key/);
  }
  await assertError(
    await gateway.call(ask(), { headers: { "x-api-key": "sk-ant-oat01-made-up" } }),
    401,
    "authentication_error",
    /gateway key/,
  );
});

test("revoking a key, and disabling or removing an account, act on the next request", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy", b: "healthy", c: "healthy" });
  assert.equal(await gateway.servedBy(), "a");
  await gateway.admin("PATCH", "/admin/accounts/a", { enabled: false });
  assert.equal(await gateway.servedBy(), "b");
  await gateway.admin("DELETE", "/admin/accounts/b");
  assert.equal(await gateway.servedBy(), "c");
  await gateway.admin("DELETE", `/admin/keys/${gateway.keyId}`);
  await assertError(await gateway.call(), 401, "authentication_error");
  assert.equal(gateway.upstream.calls.length, 3);
});

test("a revoked key cannot stay known by sending bad bodies", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  await gateway.servedBy();
  await gateway.admin("DELETE", `/admin/keys/${gateway.keyId}`);
  await gateway.call("{");
  await assertError(await gateway.call("{"), 401, "authentication_error");
});
