// Conversation affinity, headroom, an account's rpm, and brief waits.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { MODEL, ask, assertError, gatewayWith, inParallel, until } from "./support/gateway.mjs";
import { sendJson } from "./upstream/anthropic.mjs";

const session = (name, header = "x-tidegate-session") => ({ headers: { [header]: name } });
const throttle = (response, secs) =>
  sendJson(
    response,
    429,
    { type: "error", error: { type: "rate_limit_error", message: "Slow down" } },
    { "retry-after": secs },
  );

async function poolOf(t, accounts) {
  const gateway = await gatewayWith(t);
  for (const [id, behaviour] of Object.entries(accounts)) await gateway.addAccount(id, behaviour);
  return gateway;
}

test("new conversations follow the strategy, and each then stays, also over a restart", async (t) => {
  const gateway = await poolOf(t, { a: "healthy", b: "healthy", c: "healthy" });
  const conversations = [session("one"), session("two", "x-claude-code-session-id"), session("three")];
  const round = async (order) => {
    for (const i of order) assert.equal(await gateway.servedBy(ask(), conversations[i]), "abc"[i]);
  };
  await round([0, 0, 1, 0, 2, 2, 1]);
  const other = { headers: { ...session("two").headers, "x-api-key": (await gateway.newKey()).key } };
  assert.equal(await gateway.servedBy(ask(), other), "a");
  await gateway.usage();
  await gateway.kill();
  await gateway.start();
  await round([2, 2, 0, 1, 1]);
  await gateway.configure({ affinity: false });
  assert.notEqual(await gateway.servedBy(ask(), session("one")), await gateway.servedBy(ask(), session("one")));
});

test("a conversation moves when its account cannot serve, and does not move back", async (t) => {
  let failing = false;
  const gateway = await gatewayWith(t, { a: (response) => (failing ? throttle(response, 1) : "pass"), b: "healthy" });
  assert.equal(await gateway.servedBy(ask(), session("s")), "a");
  failing = true;
  assert.equal(await gateway.servedBy(ask(), session("s")), "b");
  failing = false;
  await until(async () => (await gateway.servedBy()) === "a", "the throttle to end");
  assert.equal(await gateway.servedBy(ask(), session("s")), "b");
});

test("a side call to a model that the home lacks does not move the conversation", async (t) => {
  const gateway = await gatewayWith(t);
  await gateway.addAccount("a", "healthy", { models: [MODEL] });
  await gateway.addAccount("b", "healthy");
  const served = [];
  for (const model of [MODEL, "claude-haiku-4-5", MODEL])
    served.push(await gateway.servedBy(ask({ model }), session("s")));
  assert.deepEqual(served, ["a", "b", "a"]);
});

test("neither a throttled side call nor a request that fails everywhere moves a conversation", async (t) => {
  const behaviour = (isHome) => (response, call) => {
    if (call.body.includes("fail")) return sendJson(response, 500, {});
    return isHome && call.body.includes("haiku") ? throttle(response, 60) : "pass";
  };
  const gateway = await gatewayWith(t, { a: behaviour(true), b: behaviour(false), c: behaviour(false) });
  await gateway.servedBy(ask(), session("s"));
  assert.equal(await gateway.servedBy(ask({ model: "claude-haiku-4-5" }), session("s")), "b");
  assert.equal((await gateway.call(ask({ system: "fail" }), session("s"))).status, 500);
  assert.equal(await gateway.servedBy(ask(), session("s")), "a");
});

test("a conversation with caching or thinking is known by its opening, wherever its markers are", async (t) => {
  const gateway = await poolOf(t, { a: "healthy", b: "healthy", c: "healthy" });
  const marked = (text) => [{ cache_control: { type: "ephemeral" }, type: "text", text }];
  const attribution = (n) => ({ type: "text", text: `x-anthropic-billing-header: ${n}` });
  const user = (content) => ({ role: "user", content });
  for (const body of [
    { system: "Rules", messages: [user(marked("Start"))] },
    { system: marked("Rules"), messages: [user("Start"), user("More")] },
    {
      system: [attribution(1), { type: "text", text: "Rules" }],
      messages: [user([{ type: "text", text: "Start" }]), user(marked("More"))],
    },
    { system: [attribution(2), ...marked("Rules")], messages: [user("Start")] },
    { system: "Rules", thinking: { type: "adaptive" }, messages: [user("Start")] },
  ]) {
    assert.equal(await gateway.servedBy(ask(body)), "a");
  }
  assert.equal(await gateway.servedBy(ask({ system: "Rules", messages: [user(marked("Another"))] })), "b");
  assert.deepEqual([await gateway.servedBy(), await gateway.servedBy()], ["c", "a"]);
});

/** A bucket of requests that does not refill within the test, with Anthropic's headers. */
function bucket(limit, left = limit) {
  const state = { throttles: 0 };
  state.behaviour = (response) => {
    const allowed = left > 0;
    left -= Number(allowed);
    const reset = new Date(Date.now() + 3_600_000).toISOString();
    for (const [name, value] of Object.entries({ limit, remaining: left, reset }))
      response.setHeader(`anthropic-ratelimit-requests-${name}`, value);
    return allowed ? "pass" : throttle(response, ++state.throttles && 600);
  };
  return state;
}

test("headroom spends unequal buckets, and a group's shared one, without a 429", async (t) => {
  const [large, shared] = [bucket(60), bucket(20, 8)];
  const gateway = await poolOf(t, { large: large.behaviour });
  for (const id of ["one", "two"]) await gateway.addAccount(id, shared.behaviour, { quota_group: "org" });
  await gateway.configure({ strategy: "headroom" });
  await inParallel(64, 4, (i) => gateway.servedBy(ask({ stream: i % 2 === 0 })));
  assert.deepEqual([large.throttles, shared.throttles], [0, 0]);
});

test("with no headers to go by, headroom goes by calls in flight", async (t) => {
  const { promise: released, resolve: release } = Promise.withResolvers();
  const gateway = await poolOf(t, { slow: () => released.then(() => "pass"), quick: "healthy" });
  await gateway.configure({ strategy: "headroom" });
  await gateway.servedBy();
  const slow = gateway.servedBy();
  await until(() => gateway.callsTo("slow").length, "the slow call");
  for (let i = 0; i < 4; i++) assert.equal(await gateway.servedBy(), "quick");
  release();
  await slow;
});

test("an account gets no more than its rpm", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy", b: "healthy" });
  assert.equal((await gateway.cli(["accounts", "set", "a", "--rpm", "3"])).code, 0);
  await inParallel(10, 10, () => gateway.servedBy());
  assert.equal(gateway.callsTo("a").length, 3);
  await gateway.admin("DELETE", "/admin/accounts/b");
  const reply = await gateway.call();
  assert.ok(reply.headers.get("retry-after") > 5);
  await assertError(reply, 503, "pool_exhausted");
  await gateway.cli(["accounts", "set", "a", "--unset", "rpm"]);
  await gateway.servedBy();
});

test("when every account rests for a moment the request waits, but not for ever", async (t) => {
  let throttles = 1;
  const gateway = await gatewayWith(t, { a: (response) => (throttles-- > 0 ? throttle(response, 1) : "pass") });
  assert.deepEqual(await Promise.all([gateway.servedBy(), sleep(300).then(() => gateway.servedBy())]), ["a", "a"]);
  throttles = Infinity;
  await assertError(await gateway.call(), 429, "rate_limit_error");
  assert.equal(gateway.upstream.calls.length, 6);
});
