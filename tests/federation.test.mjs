import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, readdirSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { calculateJwkThumbprint, createLocalJWKSet, jwtVerify } from "jose";
import { assertError, gatewayWith, until } from "./support/gateway.mjs";
import { sendJson } from "./upstream/anthropic.mjs";

const IDS = {
  organization_id: "00000000-0000-4000-8000-000000000000",
  service_account_id: "svac_1",
  federation_rule_id: "fdrl_1",
};

/** Anthropic's token exchange, in front of the simulated API. It trusts only what is put in `registered`. */
async function startExchange(t, upstream) {
  const exchange = { registered: [], accepted: [], tokens: [], life: 3600 };
  async function accept(request, { grant_type, assertion, workspace_id, ...ids }) {
    assert.deepEqual(
      [request.headers["content-type"], grant_type, ids],
      ["application/json", "urn:ietf:params:oauth:grant-type:jwt-bearer", IDS],
    );
    assert.equal(request.headers["anthropic-beta"], "oauth-2025-04-20,oidc-federation-2026-04-01");
    const keys = createLocalJWKSet({ keys: exchange.registered.map(({ jwk }) => jwk) });
    const rule = {
      issuer: exchange.registered.map(({ issuer }) => issuer),
      subject: "tidegate",
      audience: exchange.url,
      requiredClaims: ["jti", "iat", "exp"],
    };
    const { payload, protectedHeader } = await jwtVerify(assertion, keys, rule);
    assert.ok(payload.exp - payload.iat <= 3600 && !exchange.accepted.some(({ jti }) => jti === payload.jti));
    exchange.accepted.push({ ...payload, kid: protectedHeader.kid, workspace_id });
    exchange.tokens.push(upstream.issueKey("healthy", "sk-ant-oat01-simulated-"));
    return { access_token: exchange.tokens.at(-1), token_type: "Bearer", expires_in: exchange.life };
  }
  const server = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    if (request.url !== "/v1/oauth/token") {
      const reply = await fetch(upstream.url + request.url, { method: "POST", headers: request.headers, body });
      return sendJson(response, reply.status, await reply.json());
    }
    const denial = { type: "error", error: { type: "authentication_error", message: "Authentication failed" } };
    await accept(request, JSON.parse(body)).then(
      (token) => sendJson(response, 200, token),
      () => sendJson(response, 401, denial),
    );
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  exchange.url = `http://127.0.0.1:${server.address().port}`;
  return exchange;
}

async function federated(t) {
  const gateway = await gatewayWith(t);
  const exchange = await startExchange(t, gateway.upstream);
  const identity = async (...flags) => JSON.parse((await gateway.cli(["federation", "--json", ...flags])).stdout);
  const flags = [
    "--organization-id",
    IDS.organization_id,
    "--service-account-id",
    "svac_1",
    "--rule-id",
    "fdrl_1",
    "--base-url",
    exchange.url,
  ];
  const federate = (...more) => gateway.cli(["accounts", "federate", ...flags, ...more]);
  return { gateway, exchange, identity, federate };
}

test("assertions verify under jose with a new jti each, and no key or token is readable", async (t) => {
  const { gateway, exchange, identity, federate } = await federated(t);
  assert.match((await federate()).stderr, /tidegate federation/);
  const [first, second] = await Promise.all([identity(), identity()]);
  assert.deepEqual(first, second);
  assert.deepEqual(Object.keys(first.jwk).sort(), ["alg", "e", "kid", "kty", "n", "use"]);
  assert.equal(first.jwk.kid, await calculateJwkThumbprint(first.jwk));
  assert.ok((await gateway.cli(["federation"])).stdout.includes(first.jwk.n));
  exchange.registered.push(first);
  assert.equal((await federate("--workspace-id", "wrkspc_1")).code, 0);

  await Promise.all(Array.from({ length: 30 }, () => gateway.servedBy()));
  assert.deepEqual(
    exchange.accepted.map(({ workspace_id }) => workspace_id),
    ["wrkspc_1"],
  );
  assert.equal(gateway.upstream.calls[0].headers.authorization, `Bearer ${exchange.tokens[0]}`);
  exchange.life = 60;
  assert.equal((await gateway.admin("PATCH", "/admin/accounts/anthropic", { weight: 2 })).status, 200);
  await gateway.configure({ refresh_interval_secs: 1 });
  await until(() => exchange.accepted.length >= 3, "renewals by the alarm");

  await gateway.kill();
  const files = readdirSync(gateway.data, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  assert.doesNotMatch(
    files.map((entry) => readFileSync(join(entry.parentPath, entry.name), "latin1")).join() + gateway.log,
    /PRIVATE KEY|sk-ant-oat01/,
  );
  rmSync(join(gateway.data, "pool"), { recursive: true });
  await gateway.start();
  assert.deepEqual(await identity(), first);
});

test("a denial backs off and says where to look; a rotated key takes over on --replace", async (t) => {
  const { gateway, exchange, identity, federate } = await federated(t);
  const old = await identity("--issuer", "https://gateway.example");
  assert.match((await gateway.cli(["federation", "--issuer", "https://other.example"])).stderr, /rotate/);
  await federate();
  await assertError(await gateway.call(), 503, "pool_exhausted");
  assert.match((await gateway.account("anthropic")).last_error, /authentication history/);
  exchange.registered.push(old, await identity("--rotate"));
  await until(async () => (await gateway.call()).ok, "the back-off to end");
  await federate("--replace");
  await gateway.servedBy();
  assert.deepEqual(
    exchange.accepted.map(({ kid }) => kid),
    exchange.registered.map(({ jwk }) => jwk.kid),
  );
});

test("a pasted token cannot pose as a federated one", async (t) => {
  const { gateway, identity } = await federated(t);
  await identity();
  for (const [extra, message] of [
    [{ access: "sk-ant-oat01-made-up" }, /subscription/],
    [{ access: "other" }, /auth.access/],
  ]) {
    const { status, body } = await gateway.admin("POST", "/admin/accounts", {
      id: "a",
      provider: "anthropic",
      auth: { type: "federation", ...IDS, ...extra },
    });
    assert.deepEqual([status, message.test(body.error.message)], [400, true]);
  }
});
