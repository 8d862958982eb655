import assert from "node:assert/strict";
import { test } from "node:test";
import { AnthropicFoundry } from "@anthropic-ai/foundry-sdk";
import Anthropic from "@anthropic-ai/sdk";
import { AnthropicVertex } from "@anthropic-ai/vertex-sdk";
import { MODEL, ask, assertError, gatewayWith, isProbe } from "./support/gateway.mjs";
import { sendJson } from "./upstream/anthropic.mjs";
import { REPLY, event } from "./upstream/messages.mjs";

const FOUNDRY = { provider: "foundry", resource: "secret-resource" };
const clientOf = (gateway) => new Anthropic({ baseURL: gateway.url, apiKey: gateway.key, maxRetries: 0 });

/** Headers in which Tidegate differs from the official SDKs on purpose. */
const INTENDED_DIFFERENCES = [
  /^user-agent$/, // Tidegate goes by its own name.
  /^x-stainless-/, // The SDK's own telemetry.
  /^(accept|accept-language|sec-fetch-mode|connection)$/, // Added by the SDK and its HTTP client; they select nothing.
  /^accept-encoding$/, // Tidegate asks for identity.
  /^anthropic-dangerous-direct-browser-access$/, // The Foundry SDK allows browsers when it has a token provider.
  /^api-key$/, // Like Foundry's Python SDK, Tidegate sends the key under both names.
];

function comparable({ url, headers, body }) {
  const kept = Object.entries(headers).filter(([name]) => !INTENDED_DIFFERENCES.some((pattern) => pattern.test(name)));
  // Bodies are compared as values: Tidegate splices anthropic_version in beside `model`, and the SDK appends it.
  return { url, headers: Object.fromEntries(kept), body: JSON.parse(body) };
}

const SDKS = {
  async Vertex(gateway) {
    const auth = gateway.bearer();
    await gateway.addVertex("a", auth);
    const authClient = { getRequestHeaders: async () => new Headers({ authorization: `Bearer ${auth.access}` }) };
    return new AnthropicVertex({
      baseURL: `${gateway.upstream.url}/v1`,
      region: "global",
      projectId: "secret-project",
      authClient,
    });
  },
  async "Foundry with a key"(gateway) {
    await gateway.addAccount("a", "healthy", FOUNDRY);
    return new AnthropicFoundry({ baseURL: `${gateway.upstream.url}/anthropic/`, apiKey: gateway.upstreamKeys.a });
  },
  async "Foundry with Entra"(gateway) {
    const auth = gateway.bearer();
    await gateway.addAccount("a", "healthy", { ...FOUNDRY, auth });
    return new AnthropicFoundry({
      baseURL: `${gateway.upstream.url}/anthropic/`,
      azureADTokenProvider: async () => auth.access,
    });
  },
};

for (const [name, connect] of Object.entries(SDKS)) {
  test(`Tidegate sends what the official SDK sends: ${name}`, async (t) => {
    const gateway = await gatewayWith(t);
    const official = await connect(gateway);
    const system = [{ type: "text", text: "long ".repeat(500), cache_control: { type: "ephemeral", ttl: "1h" } }];
    for (const call of [
      (client) => client.messages.create(ask({ system })),
      (client) => client.messages.stream(ask()).finalText(),
      (client) => client.messages.countTokens({ model: MODEL, messages: ask().messages }),
      (client) => client.beta.messages.create(ask({ betas: ["context-management-2025-06-27"] })),
    ]) {
      await call(official);
      await call(clientOf(gateway));
      const [theirs, ours] = gateway.upstream.calls.slice(-2).map(comparable);
      assert.deepEqual(ours, theirs);
    }
  });
}

test("a stream fails over from Anthropic to Vertex to Foundry, with one message_start", async (t) => {
  const fails = (response) =>
    response
      .writeHead(200, { "content-type": "text/event-stream" })
      .end(event("message_start") + event("error", { error: { type: "overloaded_error" } }));
  const gateway = await gatewayWith(t, { anthropic: fails });
  await gateway.addVertex("vertex", gateway.bearer(fails), { priority: 1 });
  await gateway.addAccount("foundry", "healthy", { ...FOUNDRY, priority: 2 });
  const stream = clientOf(gateway).messages.stream(ask());
  const events = [];
  for await (const { type } of stream) events.push(type);
  assert.deepEqual([events.filter((type) => type === "message_start").length, await stream.finalText()], [1, REPLY]);
  assert.deepEqual(
    gateway.upstream.calls.map(({ url }) => url.split("/").slice(1, 3).join()),
    ["v1,messages", "v1,projects", "anthropic,v1"],
  );
});

test("model names take each cloud's form, and cannot steer Vertex's URL", async (t) => {
  const gateway = await gatewayWith(t);
  await gateway.addVertex("vertex", gateway.bearer());
  for (const model of ["claude-haiku-4-5", "claude-haiku-4-5-20251001"]) {
    await gateway.servedBy(ask({ model }));
    assert.match(gateway.upstream.calls.at(-1).url, /models\/claude-haiku-4-5@20251001:rawPredict$/);
  }
  for (const model of ["../../../endpoints/1", "a:predict?x=", "a#"])
    await assertError(await gateway.call(ask({ model })), 404, "not_found_error");
  assert.equal(gateway.upstream.calls.length, 2);

  await gateway.admin("DELETE", "/admin/accounts/vertex");
  await gateway.addAccount("foundry", "healthy", FOUNDRY);
  await gateway.servedBy(ask({ model: "claude-haiku-4-5-20251001" }));
  assert.equal(JSON.parse(gateway.upstream.calls.at(-1).body).model, "claude-haiku-4-5");
  await assertError(await gateway.call(ask({ model: "claude-mythos-5" })), 404, "not_found_error", /not offered/);
});

test("betas that Vertex rejects are dropped when nothing needs them, and otherwise go to an account that takes them", async (t) => {
  const gateway = await gatewayWith(t);
  await gateway.addVertex("vertex", gateway.bearer());
  const headers = {
    "anthropic-beta": "effort-2025-11-24,context-management-2025-06-27,prompt-caching-scope-2026-01-05",
  };
  const tool = { name: "t", cache_control: { type: "ephemeral" }, input_schema: { properties: { scope: {} } } };
  await gateway.servedBy(ask({ tools: [tool] }), { headers });
  assert.equal(gateway.upstream.calls[0].headers["anthropic-beta"], "context-management-2025-06-27");

  const scoped = ask({ system: [{ type: "text", text: "x", cache_control: { type: "ephemeral", scope: "global" } }] });
  await assertError(await gateway.call(scoped, { headers }), 400, "invalid_request_error", /prompt-caching-scope/);
  await gateway.addAccount("anthropic", "healthy", { priority: 1 });
  assert.equal(await gateway.servedBy(scoped, { headers }), "anthropic");
  for (const call of gateway.attempts.slice(1)) {
    assert.match(call.headers["anthropic-beta"], /prompt-caching-scope/);
    assert.deepEqual(JSON.parse(call.body).system, scoped.system);
  }
  assert.equal(await gateway.servedBy(), "vertex");
});

test("a request goes first to an account that has its features", async (t) => {
  const gateway = await gatewayWith(t);
  await gateway.addVertex("vertex", gateway.bearer());
  const image = { type: "image", source: { type: "url", url: "https://host.example/a.png" } };
  const withImage = ask({ messages: [{ role: "user", content: [{ type: "tool_result", content: [image] }] }] });
  await assertError(await gateway.call(withImage), 400, "invalid_request_error", /source: Extra inputs/);
  await gateway.addAccount("foundry", "healthy", { ...FOUNDRY, priority: 1, lacks: ["web_fetch"] });
  await gateway.addAccount("anthropic", "healthy", { priority: 2 });
  const aboutImage = ask({
    messages: [
      {
        role: "user",
        content: [
          { type: "tool_use", input: image },
          { type: "text", text: JSON.stringify(image) },
        ],
      },
    ],
  });
  const fetching = ask({ tools: [{ type: "web_fetch_20250910", name: "web_fetch" }] });
  for (const [body, id] of [
    [aboutImage, "vertex"],
    [withImage, "foundry"],
    [fetching, "anthropic"],
  ])
    assert.equal(await gateway.servedBy(body), id);
  assert.equal(gateway.attempts.length, 4);
});

test("the clouds' own errors become Anthropic's, without project or resource names", async (t) => {
  const gateway = await gatewayWith(t);
  let answer;
  const script = (response, call) => (isProbe(call) ? "pass" : sendJson(response, ...answer));
  await gateway.addVertex("vertex", gateway.bearer(script));
  await gateway.addAccount("foundry", script, { ...FOUNDRY, enabled: false });
  const google = (code, status, message = "projects/secret-project") => [code, [{ error: { code, status, message } }]];
  const azure = (status, code) => [
    status,
    { error: { code, message: "secret-resource: please wait 23 seconds before retrying." } },
  ];
  for (const [id, given, status, type, state] of [
    ["vertex", google(400, "INVALID_ARGUMENT"), 400, "invalid_request_error", "available"],
    [
      "vertex",
      [400, { type: "error", error: { type: "invalid_request_error", message: "in projects/secret-project" } }],
      400,
      "invalid_request_error",
      "available",
    ],
    ["vertex", google(429, "RESOURCE_EXHAUSTED"), 429, "rate_limit_error", "cooling_down"],
    [
      "vertex",
      google(403, "PERMISSION_DENIED", "denied on projects/secret-project/models/x"),
      403,
      "permission_error",
      "available",
    ],
    ["foundry", azure(404, "DeploymentNotFound"), 404, "not_found_error", "available"],
    ["foundry", azure(429, "RateLimitReached"), 429, "rate_limit_error", "cooling_down"],
  ]) {
    answer = given;
    for (const each of ["vertex", "foundry"])
      await gateway.admin("PATCH", `/admin/accounts/${each}`, { enabled: each === id });
    const reply = await gateway.call();
    assert.doesNotMatch((await assertError(reply, status, type)).message, /secret-/);
    assert.equal((await gateway.account(id)).status, state);
  }
  assert.ok((await gateway.account("foundry")).cooldown_remaining_secs > 15);
});

test("/v1/models works, and pages, with cloud accounts alone", async (t) => {
  const gateway = await gatewayWith(t);
  await gateway.addVertex("vertex", gateway.bearer(), { models: ["claude-a", "claude-c"] });
  await gateway.addAccount("foundry", "healthy", {
    ...FOUNDRY,
    models: { "claude-b": "deployment", "claude-c": "other" },
  });
  const { models } = clientOf(gateway);
  const ids = async (query) => (await Array.fromAsync(models.list(query))).map(({ id }) => id);
  assert.deepEqual(await ids({ limit: 2 }), ["claude-a", "claude-b", "claude-c"]);
  assert.deepEqual(await ids({ limit: 1, before_id: "claude-c" }), ["claude-b", "claude-a"]);
  assert.equal((await models.retrieve("claude-b")).id, "claude-b");
  await assert.rejects(models.retrieve("deployment"), Anthropic.NotFoundError);
  assert.equal(gateway.upstream.calls.length, 0);
});
