// Faults, floods and restarts against the built Worker.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { request } from "node:http";
import { test } from "node:test";
import { ask, assertError, gatewayWith, inParallel, until } from "./support/gateway.mjs";
import { sendJson } from "./upstream/anthropic.mjs";
import { REPLY, event } from "./upstream/messages.mjs";

const START = event("message_start", { message: { usage: { input_tokens: 4 } } });
const DELTA = event("content_block_delta", { index: 0, delta: { type: "text_delta", text: "a" } });
const open = (response) => response.writeHead(200, { "content-type": "text/event-stream" });
const FAULTS = [
  (response) => response.destroy(),
  (response) => response.writeHead(502, { "content-type": "text/html" }).end("<h1>Bad gateway</h1>"),
  (response) => sendJson(response, 529, { type: "error", error: { type: "overloaded_error", message: "Overloaded" } }),
  (response) => response.writeHead(200, { "content-length": 99 }).write("{", () => response.destroy()),
  (response, streams) => (streams ? open(response).write(START + DELTA + DELTA.slice(0, 50), () => response.destroy()) : response.destroy()),
];

function seeded(seed) {
  return () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647;
}

/** How a call ended. Anything but a whole reply or a clear error fails. */
async function ending(reply, streams) {
  const text = await reply.text();
  if (!reply.ok) return assert.ok(JSON.parse(text).error.message && reply.status >= 500, text) ?? "error";
  if (!streams) return assert.equal(JSON.parse(text).content[0].text, REPLY) ?? "whole";
  const events = text.split("\n\n").slice(0, -1).map((each) => JSON.parse(each.split("\ndata: ")[1]));
  assert.equal(events.filter(({ type }) => type === "message_start").length, 1, text);
  if (events.at(-1).type === "error") return "error";
  assert.deepEqual([events.map(({ delta }) => delta?.text ?? "").join(""), events.at(-1).type], [REPLY, "message_stop"]);
  return "whole";
}

test("10,000 calls with 20% faults and kill -9 each end whole or in a clear error, and nothing is lost", async (t) => {
  const random = seeded(7);
  const faulty = (response, call) => {
    const roll = random();
    // A stall costs a whole time-out, so it is the rarest.
    if (roll < 0.01) return;
    return roll < 0.2 ? FAULTS[Math.floor(random() * FAULTS.length)](response, call.body.includes('"stream":true')) : "pass";
  };
  const gateway = await gatewayWith(t);
  for (let i = 0; i < 8; i++) await gateway.addAccount(`a${i}`, faulty);
  await gateway.configure({ timeout_secs: 1 });
  const keys = [gateway.key, (await gateway.newKey({ budget_usd: 1000 })).key];
  const counts = { whole: 0, error: 0, killed: 0 };
  let [restarts, restarting] = [0, undefined];
  await inParallel(10_000, 32, async (i) => {
    if (i % 2500 === 1250) {
      restarts++;
      restarting = gateway.kill().then(() => gateway.start()).then(async () => keys.push((await gateway.newKey()).key));
    }
    await restarting;
    const [before, stream] = [restarts, i % 2 === 0];
    const headers = { "x-api-key": keys[i % keys.length], "x-tidegate-session": String(i % 500) };
    const ended = await gateway.call(ask({ stream }), { headers }).then((reply) => ending(reply, stream)).catch((error) => {
      // A killed process can only break its connections, and a client sees that.
      if (restarts === before || !(error instanceof TypeError)) throw error;
      return "killed";
    });
    counts[ended]++;
  });
  t.diagnostic(JSON.stringify(counts));
  assert.ok(counts.whole > 9000 && counts.error > 0 && counts.killed > 0, JSON.stringify(counts));
  assert.equal((await gateway.admin("GET", "/admin/keys")).body.keys.length, 6);
  const { accounts_total, accounts_disabled } = (await gateway.admin("GET", "/admin/pool")).body;
  assert.deepEqual([accounts_total, accounts_disabled], [8, 0]);
});

test("a flood of wrong keys is turned away without the Pool, while good keys work and revocation holds", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const [unused, revoked] = [await gateway.newKey(), await gateway.newKey()];
  const as = (key) => gateway.call(ask(), { headers: { "x-api-key": key } });
  const poolCalls = async () => Number((await (await fetch(`${gateway.url}/metrics`, { headers: { authorization: `Bearer ${gateway.secrets.TIDEGATE_ADMIN_TOKEN}` } })).text()).match(/^pool_calls_total (\d+)/m)[1]);
  await inParallel(3000, 32, async (i) => {
    if (i === 1500) {
      await gateway.admin("DELETE", `/admin/keys/${revoked.id}`);
      const statuses = [await as(unused.key), await as((await gateway.newKey()).key), await as(revoked.key)].map(({ status }) => status);
      assert.deepEqual(statuses, [200, 200, 401]);
    }
    if (i % 3) await assertError(await as(`tg_${randomBytes(32).toString("base64url")}`), 401, "authentication_error");
    else assert.equal((await (await fetch(`${gateway.url}/health`)).json()).status, "healthy");
  });
  assert.ok((await poolCalls()) < 500);
});

test("bodies near the limit take turns, what cannot wait is shed with a retryable error, and Wasm stays small", async (t) => {
  const { promise: released, resolve: release } = Promise.withResolvers();
  const gateway = await gatewayWith(t, { a: (_, call) => (call.body.length > 1e6 ? released.then(() => "pass") : "pass") });
  await gateway.configure({ system_prefix: "Rules" });
  const huge = JSON.stringify(ask()).padEnd(32 << 20);
  const first = gateway.servedBy(huge);
  await until(() => gateway.upstream.calls.length, "the first body");
  const shed = await gateway.call(huge.slice(0, 13 << 20));
  assert.equal(shed.headers.get("retry-after"), "1");
  await assertError(shed, 529, "overloaded_error");
  await gateway.servedBy();
  release();
  await Promise.all([first, gateway.servedBy(huge), gateway.servedBy(huge)]);
  assert.ok((await gateway.admin("GET", "/health")).body.wasm_memory_bytes < 48 << 20);
});

test("a key that fills the room for bodies sheds its own, streams its uploads, and keeps no other key out", async (t) => {
  const { promise: released, resolve: release } = Promise.withResolvers();
  const holdsBodies = (response, { url, body }) => (url.includes("files") ? sendJson(response, 403, {}) : body.length === 1 << 20 ? released.then(() => "pass") : "pass");
  const gateway = await gatewayWith(t, { a: holdsBodies });
  const upload = () => gateway.sdk().files.upload({ file: new File(["text"], "a.txt") });
  await assert.rejects(upload(), { status: 403 });
  const waiting = Array.from({ length: 24 }, () => gateway.servedBy(JSON.stringify(ask()).padEnd(1 << 20)));
  await until(() => gateway.upstream.calls.length === 1 + 24, "the room to fill");
  await gateway.servedBy(ask(), { headers: { "x-api-key": (await gateway.newKey()).key } });
  await assertError(await gateway.call(), 529, "overloaded_error");
  await assert.rejects(upload(), /could not keep/);
  release();
  await Promise.all(waiting);
});

test("uploads of unknown length that get no lease give their room back", async (t) => {
  const gateway = await gatewayWith(t);
  for (let i = 1; i <= 30; i++) {
    const upload = request(`${gateway.url}/v1/files`, { method: "POST", agent: false, headers: { "x-api-key": gateway.key } }).on("error", () => {});
    upload.write(Buffer.alloc((1 << 20) + 1));
    await until(() => gateway.log.match(/"route":"files","status":503/g)?.length === i, "the refusal");
    upload.destroy();
  }
  await gateway.addAccount("a", "healthy");
  await gateway.servedBy();
});

test("calls on a key with limits leave nothing behind in Wasm", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  gateway.key = (await gateway.newKey({ max_concurrent: 100 })).key;
  const wasmAfter = async (calls) => {
    await inParallel(calls, 8, () => gateway.servedBy(ask({ stream: true })));
    return (await gateway.admin("GET", "/health")).body.wasm_memory_bytes;
  };
  const warm = await wasmAfter(1000);
  assert.ok((await wasmAfter(4000)) - warm < 512 << 10);
});

test("each stated limit refuses, and names itself", async (t) => {
  const endlessEvent = (response) => open(response).write(`${START}${DELTA}data: ${"x".repeat(17 << 20)}`);
  const gateway = await gatewayWith(t, { a: endlessEvent });
  const files = Array.from({ length: 1001 }, (_, i) => ({ file_id: `file_${i}` }));
  for (const [body, message] of [
    [`{"model":"m","a":${"[".repeat(5e6)}`, /1024 levels/],
    [ask({ model: "m".repeat(257) }), /256 bytes/],
    [ask({ messages: files }), /1000 files/],
    [Buffer.from('{"model":"\xff"}', "latin1"), /UTF-8/],
  ]) {
    await assertError(await gateway.call(body), 400, "invalid_request_error", message);
  }
  assert.match(await (await gateway.call(ask({ stream: true }))).text(), /\n\nevent: error\ndata: .*too large.*\n\n$/);
  assert.equal((await gateway.admin("POST", "/admin/keys", { name: "x".repeat(64 << 10) })).status, 413);
  assert.equal((await gateway.admin("POST", "/admin/keys", { name: "x".repeat(101) })).status, 400);
  assert.equal((await gateway.admin("POST", "/admin/keys", "[".repeat(5000))).status, 400);
});
