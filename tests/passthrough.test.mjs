import assert from "node:assert/strict";
import { test } from "node:test";
import { toFile } from "@anthropic-ai/sdk";
import { ask, assertError, gatewayWith } from "./support/gateway.mjs";
import { REPLY } from "./upstream/messages.mjs";

async function passingThrough(t, behaviour = "healthy") {
  const gateway = await gatewayWith(t, { pooled: "healthy" });
  await gateway.configure({
    mode: "passthrough",
    upstream_url: `${gateway.upstream.url}/v1/`,
    headers: { "x-team": "blue" },
    system_prefix: "Rules",
  });
  const own = gateway.upstream.issueKey(behaviour);
  const headers = { "x-tidegate-key": gateway.key, "x-api-key": own };
  return {
    gateway,
    own,
    headers,
    sdk: gateway.sdk({ apiKey: own, defaultHeaders: { "x-tidegate-key": gateway.key } }),
  };
}

test("the body goes untouched, with the client's own key and the static headers, under Tidegate's name", async (t) => {
  const { gateway, own, headers, sdk } = await passingThrough(t);
  const body = ` ${JSON.stringify(ask(), null, "\t")}\r\n`;
  await gateway.servedBy(body, { headers: { ...headers, cookie: "a=b", "user-agent": "other/1" } });
  const [call] = gateway.upstream.calls;
  assert.deepEqual(
    [call.body.toString(), call.key, call.headers["x-team"], call.headers.cookie],
    [body, own, "blue", undefined],
  );
  assert.match(call.headers["user-agent"], /^tidegate\//);
  assert.ok(!JSON.stringify(call.headers).includes(gateway.key));

  assert.equal((await sdk.messages.stream(ask()).finalMessage()).content[0].text, REPLY);
  assert.equal((await sdk.files.upload({ file: await toFile(Buffer.from("hello"), "a.txt") })).size_bytes, 5);
  const { id } = await sdk.messages.batches.create({ requests: [{ custom_id: "a", params: ask() }] });
  gateway.upstream.workspaceOf(own).endBatches();
  assert.equal((await Array.fromAsync(await sdk.messages.batches.results(id)))[0].custom_id, "a");
  assert.equal(gateway.callsTo("pooled").length, 0);
});

test("an upstream's error is relayed once, as it is", async (t) => {
  const { gateway, headers } = await passingThrough(t, "throttled");
  const reply = await gateway.call(ask(), { headers });
  assert.deepEqual([reply.headers.get("retry-after"), gateway.upstream.calls.length], ["300", 1]);
  await assertError(reply, 429, "rate_limit_error");
});

test("no gateway key, no own key, a subscription token and other paths never reach the upstream", async (t) => {
  const { gateway, own, headers } = await passingThrough(t);
  for (const [given, message] of [
    [{ "x-api-key": own }, /gateway key/],
    [{ ...headers, "x-tidegate-key": `tg_${"A".repeat(43)}` }, /gateway key/],
    [{}, /passthrough mode/],
    [{ "x-tidegate-key": gateway.key }, /passthrough mode/],
    [{ ...headers, authorization: "Bearer sk-ant-oat01-made-up" }, /subscription/],
  ]) {
    await assertError(await gateway.call(ask(), { headers: given }), 401, "authentication_error", message);
  }
  await assertError(await fetch(`${gateway.url}/v1/organizations/api_keys`, { headers }), 404, "not_found_error");
  assert.equal((await gateway.admin("PATCH", "/admin/config", { upstream_url: "https://claude.ai" })).status, 400);
  assert.equal(gateway.upstream.calls.length, 0);

  await gateway.admin("DELETE", "/admin/accounts/pooled");
  assert.deepEqual(await (await fetch(`${gateway.url}/health`)).json(), { status: "healthy", mode: "passthrough" });
  await gateway.addAccount("pooled", "healthy");
  await gateway.configure({ mode: "pool" });
  assert.equal(await gateway.servedBy(ask(), { headers }), "pooled");
});
