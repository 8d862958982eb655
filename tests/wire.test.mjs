// What crosses the gateway, byte for byte, and what does not.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { request } from "node:http";
import { test } from "node:test";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { MODEL, ask, assertError, gatewayWith } from "./support/gateway.mjs";
import { sendJson } from "./upstream/anthropic.mjs";

const AWKWARD = `{ "max_tokens" : 64.0,\r\n\t"model":"${MODEL}", "thinking":{"type":"adaptive"},
  "system":[{"type":"text","text":"caf\\u00e9 é \\/","cache_control":{"type":"ephemeral","scope":"global"}}],
  "tools":[{"name":"t","input_schema":{"properties":{"b":{"maximum":12345678901234567890123},"a":{}}}}],
  "messages":[{"role":"assistant","content":[{"type":"thinking","thinking":"\\ud83d","signature":"c2ln"},{"type":"tool_use"},
    {"type":"redacted_thinking","data":"x"},{"type":"tool_use"}]},{"role":"user","content":"go"}] }\n`;

test("every attempt carries the client's bytes and betas, under Tidegate's own name", async (t) => {
  const fails = (response) => sendJson(response, 500, {});
  const gateway = await gatewayWith(t, { a: fails, b: "healthy" });
  await gateway.admin("PATCH", "/admin/accounts/a", { workspace_id: "wrkspc_a" });
  await gateway.configure({
    betas: ["effort-2025-11-24", "prompt-caching-scope-2026-01-05"],
    headers: { "X-Team": "blue" },
  });
  const headers = {
    "anthropic-beta": "prompt-caching-scope-2026-01-05, context-management-2025-06-27",
    "anthropic-novel": "kept",
    "anthropic-workspace-id": "wrkspc_other",
    authorization: `Bearer ${gateway.key}`,
    cookie: "a=b",
    "user-agent": "some-agent/1",
    "x-forwarded-for": "192.0.2.1",
  };
  const reply = await gateway.call(AWKWARD, { path: "/v1/messages?beta=true", headers });
  assert.deepEqual(
    ["x-tidegate-account", "request-id", "anthropic-organization-id"].map((name) => reply.headers.get(name)),
    ["b", "req_simulated_2", null],
  );
  for (const id of ["a", "b"]) {
    const [call] = gateway.callsTo(id);
    assert.deepEqual([call.url, call.body.toString()], ["/v1/messages?beta=true", AWKWARD]);
    assert.match(call.headers["user-agent"], /^tidegate\/\d+\.\d+\.\d+$/);
    assert.deepEqual(call.headers, {
      "accept-encoding": "identity",
      "anthropic-beta": "prompt-caching-scope-2026-01-05,context-management-2025-06-27,effort-2025-11-24",
      "anthropic-novel": "kept",
      "anthropic-version": "2023-06-01",
      ...(id === "a" && { "anthropic-workspace-id": "wrkspc_a" }),
      "content-length": String(Buffer.byteLength(AWKWARD)),
      "content-type": "application/json",
      host: new URL(gateway.upstream.url).host,
      "user-agent": call.headers["user-agent"],
      "x-api-key": gateway.upstreamKeys[id],
      "x-team": "blue",
    });
  }
});

test("the system prefix and model name are spliced in, for token counts too", async (t) => {
  const gateway = await gatewayWith(t);
  await gateway.addAccount("a", "healthy", {
    models: { [MODEL]: "claude-opus-5-5", "claude-haiku-4-5": "claude-haiku-4-5" },
  });
  await gateway.configure({ system_prefix: "Rules", system_prefix_exempt_models: ["claude-haiku-*"] });
  const sent = async (...call) => (await gateway.servedBy(...call)) && gateway.upstream.calls.at(-1).body.toString();
  const renamed = AWKWARD.replace(MODEL, "claude-opus-5-5");
  const block = '{"type":"text","text":"Rules"}';
  assert.equal(await sent(AWKWARD), renamed.replace('"system":[', `"system":[${block},`));
  assert.equal(
    await sent(AWKWARD, { headers: { "x-claude-code-session-id": "s" } }),
    renamed.replace('"global"}}', `"global"}},${block}`),
  );
  const exempt = AWKWARD.replace(MODEL, "claude-haiku-4-5");
  assert.equal(await sent(exempt), exempt);
  const counted = await sent(ask({ max_tokens: undefined, system: "Mine" }), { path: "/v1/messages/count_tokens" });
  assert.equal(JSON.parse(counted).system, "Rules\n\nMine");
});

for (const [coding, compress] of [
  ["gzip", gzipSync],
  ["br", brotliCompressSync],
]) {
  test(`a reply compressed with ${coding} reaches the client with headers that match its bytes`, async (t) => {
    const body = '{"input_tokens": 7}';
    const headers = { "content-type": "application/json", "content-encoding": coding };
    const gateway = await gatewayWith(t, { a: (response) => response.writeHead(200, headers).end(compress(body)) });
    const reply = await gateway.call(ask({ max_tokens: undefined }), {
      path: "/v1/messages/count_tokens",
      headers: { "accept-encoding": "br, zstd" },
    });
    assert.deepEqual([reply.headers.get("content-encoding"), await reply.text()], [null, body]);
  });
}

/** The status of the reply to a request whose body never ends. */
async function statusOfUnfinished(gateway, headers, sent = "{") {
  const outgoing = request(`${gateway.url}/v1/messages`, { method: "POST", headers, agent: false });
  outgoing.on("error", () => {}).write(sent);
  const [reply] = await once(outgoing, "response");
  outgoing.destroy();
  return reply.statusCode;
}

test("a wrong key and an oversized body are refused before the body is read", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  for (const headers of [{}, { "x-api-key": "wrong" }, { "x-api-key": `tg_${"A".repeat(43)}` }]) {
    assert.equal(await statusOfUnfinished(gateway, headers), 401);
  }
  const limit = 32 << 20;
  assert.equal(await statusOfUnfinished(gateway, { "x-api-key": gateway.key, "content-length": limit + 1 }), 413);
  assert.equal(await statusOfUnfinished(gateway, { "x-api-key": gateway.key }, Buffer.alloc(limit + 1, " ")), 413);
  assert.equal(gateway.upstream.calls.length, 0);
  assert.equal(await gateway.servedBy(JSON.stringify(ask()).padEnd(limit)), "a");
});

test("malformed bodies and other routes never reach the upstream", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  for (const body of [
    "",
    "{",
    "[]",
    "{}",
    '{"model":1}',
    '{"model":"a"} x',
    '{"model":"a","mod\\u0065l":"b"}',
    `{"a":${"[".repeat(1e6)}`,
  ]) {
    await assertError(await gateway.call(body), 400, "invalid_request_error");
  }
  for (const path of ["/v1/organizations/api_keys", "/v1/models/..%2Forganizations", "/v1/messages", "/"]) {
    await assertError(
      await fetch(gateway.url + path, { headers: { "x-api-key": gateway.key } }),
      404,
      "not_found_error",
    );
  }
  assert.equal(gateway.upstream.calls.length, 0);
});

test("a gzip body is decoded, within the limit, and a bad one gets the API's own error code", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const as = (coding) => ({ headers: { "content-encoding": coding } });
  const large = JSON.stringify(ask({ system: randomBytes(3 << 20).toString("hex") }));
  const members = Buffer.concat([gzipSync(AWKWARD.slice(0, 50)), gzipSync(AWKWARD.slice(50))]);
  for (const [sent, text] of [
    [gzipSync(AWKWARD), AWKWARD],
    [members, AWKWARD],
    [gzipSync(large), large],
  ]) {
    await gateway.servedBy(sent, as("GZIP"));
    const { body, headers } = gateway.upstream.calls.at(-1);
    assert.ok(body.toString() === text && !headers["content-encoding"]);
  }
  for (const [sent, coding, status, code] of [
    [gzipSync(AWKWARD).subarray(0, -3), "gzip", 400, "request_body_encoding_invalid"],
    [AWKWARD, "gzip", 400, "request_body_encoding_invalid"],
    [brotliCompressSync(AWKWARD), "br", 400, "request_body_encoding_unsupported"],
    [gzipSync(Buffer.alloc(400 << 20)), "gzip", 413, "request_body_too_large_after_decoding"],
  ]) {
    const reply = await gateway.call(sent, as(coding));
    assert.deepEqual([reply.status, (await reply.json()).error.details.error_code], [status, code]);
  }
  assert.ok((await gateway.admin("GET", "/health")).body.wasm_memory_bytes < 72 << 20);
  await (await gateway.call(members, { path: "/v1/files", ...as("gzip") })).text();
  const upload = gateway.upstream.calls.at(-1);
  assert.deepEqual([upload.body, upload.headers["content-encoding"]], [members, "gzip"]);
});
