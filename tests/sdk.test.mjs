import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import Anthropic from "@anthropic-ai/sdk";
import { pythonTools } from "../scripts/lib/toolchain.mjs";
import { MODEL, ask, execute, gatewayWith } from "./support/gateway.mjs";
import { REPLY } from "./upstream/messages.mjs";
import { MODELS } from "./upstream/rules.mjs";

const tools = [{ name: "weather", input_schema: { type: "object", properties: { city: { type: "string" } } } }];
const clientOf = (gateway, options) =>
  new Anthropic({ baseURL: gateway.url, apiKey: gateway.key, maxRetries: 0, ...options });

test("the TypeScript SDK makes whole, streamed and tool-use calls, counts tokens and lists models", async (t) => {
  const client = clientOf(await gatewayWith(t, { a: "healthy" }));
  assert.equal((await client.messages.create(ask())).content[0].text, REPLY);
  assert.equal(await client.messages.stream(ask()).finalText(), REPLY);

  const { content } = await client.messages.stream(ask({ tools })).finalMessage();
  assert.deepEqual(content[0].input, { city: "Zürich" });
  const result = { role: "user", content: [{ type: "tool_result", tool_use_id: content[0].id, content: "rain" }] };
  const after = await client.messages.create(
    ask({ tools, messages: [...ask().messages, { role: "assistant", content }, result] }),
  );
  assert.equal(after.content[0].text, "The tool said rain");

  assert.ok((await client.messages.countTokens({ model: MODEL, messages: ask().messages })).input_tokens > 0);
  assert.deepEqual(
    (await client.models.list()).data.map(({ id }) => id),
    MODELS,
  );
  assert.equal((await client.models.retrieve(MODEL)).id, MODEL);
});

test("the TypeScript SDK raises its own typed errors", async (t) => {
  const gateway = await gatewayWith(t);
  const client = clientOf(gateway);
  await assert.rejects(clientOf(gateway, { apiKey: "wrong" }).messages.create(ask()), Anthropic.AuthenticationError);
  await assert.rejects(client.messages.create(ask({ model: "" })), Anthropic.BadRequestError);
  await assert.rejects(
    client.messages.create(ask()),
    (error) => error instanceof Anthropic.APIError && error.status === 503,
  );
  await gateway.addAccount("a", "throttled");
  // With retries on, this returns only because x-should-retry stops the SDK from sleeping for 300 s.
  await assert.rejects(clientOf(gateway, { maxRetries: 2 }).messages.create(ask()), Anthropic.RateLimitError);
});

test("the Python SDK makes whole, streamed and tool-use calls, and raises its own typed errors", async (t) => {
  const gateway = await gatewayWith(t);
  await gateway.addAccount("a", "healthy", { models: [MODEL] });
  await gateway.addAccount("b", "revoked", { models: ["claude-opus-5-5"] });
  const env = { ANTHROPIC_BASE_URL: gateway.url, ANTHROPIC_API_KEY: gateway.key };
  const script = join(import.meta.dirname, "clients", "python_sdk.py");
  const { code, stdout, stderr } = await execute(join(await pythonTools(), "python"), [script], { env });
  assert.equal(code, 0, stderr);
  assert.deepEqual(JSON.parse(stdout), {
    whole: REPLY,
    streamed: REPLY,
    tool_input: { city: "Zürich" },
    after_tool: "The tool said rain",
    wrong_key: ["AuthenticationError", 401],
    no_model: ["BadRequestError", 400],
    unknown_model: ["NotFoundError", 404],
    exhausted: ["ServiceUnavailableError", 503],
  });
});
