// Thinking, the prompt cache and affinity over many turns.
import assert from "node:assert/strict";
import { test } from "node:test";
import OpenAI from "openai";
import { MODEL, ask, gatewayWith } from "./support/gateway.mjs";
import { CHAT_TOOLS, TOOLS, WEATHER, errorOf, result, translatingGateway, user } from "./support/openai.mjs";
import { anthropic } from "./support/refusals.mjs";
import { promptOf } from "./upstream/conversation.mjs";
import { model, say, think, use } from "./upstream/model.mjs";

const HAIKU = "claude-haiku-4-5";
const SYSTEM = "Keep to the tide tables. ".repeat(200);
const thoughtsIn = (request) => promptOf(request).filter(({ type }) => type?.endsWith("thinking"));

/** Each makes one call with `items`, and adds the reply and its calls' results. */
const TURNS = {
  async native(gateway, items, output, more) {
    const tools = [{ name: "weather", input_schema: WEATHER.parameters }];
    const request = ask({ system: SYSTEM, tools, messages: items, cache_control: { type: "ephemeral" }, ...more });
    const { content } = await gateway.sdk().messages.stream(request).finalMessage();
    const results = content
      .filter(({ id }) => id)
      .map(({ id }) => ({ type: "tool_result", tool_use_id: id, content: output }));
    items.push({ role: "assistant", content }, user(results.length ? results : output));
  },
  async chat(gateway, items, output, more) {
    const client = new OpenAI({ baseURL: gateway.url, apiKey: gateway.key, maxRetries: 0 }).chat.completions;
    const request = {
      model: MODEL,
      tools: CHAT_TOOLS,
      messages: [{ role: "system", content: SYSTEM }, ...items],
      ...more,
    };
    const { message } = (
      await (items.length % 2 ? client.stream(request).finalChatCompletion() : client.create(request))
    ).choices[0];
    items.push(message, ...(message.tool_calls?.map(({ id }) => result(id, output)) ?? [user(output)]));
  },
  async responses(gateway, items, output, more) {
    const client = new OpenAI({ baseURL: gateway.url, apiKey: gateway.key, maxRetries: 0 }).responses;
    const request = { model: MODEL, instructions: SYSTEM, tools: TOOLS, input: items, ...more };
    const reply = await (items.length % 2 ? client.stream(request).finalResponse() : client.create(request));
    const results = reply.output
      .filter(({ call_id }) => call_id)
      .map(({ call_id }) => ({ type: "function_call_output", call_id, output }));
    items.push(...reply.output, ...(results.length ? results : [user(output)]));
  },
};

/** Every order of blocks, and now and then `many` calls at once. */
function variedAnswer({ messages }, many) {
  const [call, turn] = [use("weather", { city: "Zürich" }), messages.length >> 1];
  const contents = [
    [think("One."), say("Looking."), call],
    [think("Two."), say('A "é" 🌊\n'), think("Three."), call, say("and"), think(""), call],
    [{ type: "redacted_thinking", data: "opaque" }, think("Four."), say("It rains."), say("Truly.")],
    [think("Five."), ...Array(many).fill(call)],
    [say("Unthinking."), think("Six."), call],
  ];
  return { content: contents[turn % contents.length] };
}

test("thinking survives every turn, and each turn's bytes begin with the last's", async (t) => {
  for (const [api, more] of [
    ["chat", {}],
    ["chat", { reasoning_effort: "high" }],
    ["responses", {}],
    ["responses", { reasoning: { summary: "auto" } }],
  ]) {
    const [gateway, items] = [await translatingGateway(t, (request) => variedAnswer(request, 2)), [user("Begin")]];
    for (let turn = 0; turn < 6; turn++) await TURNS[api](gateway, items, `rain ${turn} ${"~".repeat(100_000)}`, more);
    assert.deepEqual(
      gateway.served.requests.map((request) => thoughtsIn(request).length),
      [0, 1, 4, 6, 7, 8],
    );
    const bodies = gateway.attempts.map(({ body }) =>
      body.toString().replaceAll(',"cache_control":{"type":"ephemeral"}', "").replace(',"stream":true', ""),
    );
    assert.equal(bodies.length, 6);
    for (const [i, body] of bodies.slice(0, -1).entries()) {
      const end = body.lastIndexOf('],"tools":');
      assert.ok(
        end > SYSTEM.length && bodies[i + 1].startsWith(body.slice(0, end)) && bodies[i + 1].endsWith(body.slice(end)),
      );
    }
  }
});

test("Chat works with either form of the thinking, with none, and with another vendor's", async (t) => {
  const gateway = await translatingGateway(t);
  for (const name of [MODEL, HAIKU]) {
    const request = { model: name, tools: CHAT_TOOLS, reasoning_effort: "low" };
    const { thinking_blocks, reasoning_details, reasoning_content, ...message } = (await gateway.chat(request))
      .choices[0].message;
    const [{ signature }] = thinking_blocks;
    assert.deepEqual(thinking_blocks, [{ type: "thinking", thinking: reasoning_content, signature }]);
    assert.deepEqual(reasoning_details, [
      { type: "reasoning.text", text: reasoning_content, signature, format: "anthropic-claude-v1", index: 0 },
    ]);
    const foreign = {
      reasoning_details: [{ type: "reasoning.encrypted", data: "x", format: "openai-responses-v1" }],
      thinking_blocks: [think("unsigned")],
    };
    for (const [kept, count] of [
      [{ thinking_blocks }, 1],
      [{ reasoning_details, thinking_blocks: [] }, 1],
      [{ reasoning_content }, 0],
      [foreign, 0],
    ]) {
      const before = gateway.attempts.length;
      const turn = [user("Hello"), { ...message, ...kept }, ...message.tool_calls.map(({ id }) => result(id))];
      const sent = await gateway.chat.sent({ ...request, messages: turn });
      assert.deepEqual([thoughtsIn(sent).length, Boolean(sent.thinking)], [count, name === MODEL || count > 0]);
      const later = await gateway.chat.sent({
        ...request,
        messages: [...turn, { role: "assistant", content: "Rain." }, user("And now?")],
      });
      assert.deepEqual([Boolean(later.thinking), gateway.attempts.length], [true, before + 2]);
    }
  }
  const foreign = [
    { type: "reasoning", summary: [], encrypted_content: "gAAAAAB" },
    { type: "reasoning", content: null },
  ];
  const [own] = (await gateway.responses({})).output;
  const sent = await gateway.responses.sent({
    input: [user("Hello"), own, user("2"), ...foreign, { role: "assistant", content: "3" }, own, user("4")],
  });
  assert.deepEqual(thoughtsIn(sent), []);
});

test("reasoning that this format's first release wrote is still read", async (t) => {
  const gateway = await translatingGateway(t);
  const encrypted_content = "tidegate.1.eyJ0eXBlIjoicmVkYWN0ZWRfdGhpbmtpbmciLCJkYXRhIjoib3BhcXVlIn0";
  const sent = await gateway.responses.sent({
    input: [user("1"), { type: "reasoning", encrypted_content }, { role: "assistant", content: "2" }, user("3")],
  });
  assert.deepEqual(sent.messages[1].content, [{ type: "redacted_thinking", data: "opaque" }, say("2")]);
});

test("when the client changes its tools, the thinking that is bound to the old ones goes, once", async (t) => {
  for (const [api, tools] of [
    ["chat", CHAT_TOOLS],
    ["responses", TOOLS],
  ]) {
    const gateway = await translatingGateway(t, () => ({ content: [think("Hm."), use("weather", {})] }));
    const [items, changed] = [
      [user("Begin")],
      { tools: [...tools, { type: "function", name: "tides", function: { name: "tides" } }] },
    ];
    for (const more of [{}, {}, changed, changed, changed]) await TURNS[api](gateway, items, "rain", more);
    assert.deepEqual(
      gateway.served.requests.map((request) => thoughtsIn(request).length),
      [0, 1, 0, 1, 2],
    );
    assert.equal(gateway.attempts.length, 6);
    const again = await gateway[api].raw({ messages: items, input: items, tools });
    assert.deepEqual([again.status, again.headers.get("x-tidegate-dropped")], [200, "thinking"]);
  }
});

test("the gateway's own prompt for a call or for more costs a conversation neither its cache nor its thinking", async (t) => {
  const draft = { role: "assistant", content: "A plan." };
  for (const [api, thought, opening, first] of [
    ["chat", [think("Hm.")], [], { tool_choice: "required" }],
    ["responses", [think("Hm.")], [], { tool_choice: "required" }],
    ["responses", [], [], { tool_choice: "required" }],
    ["responses", [think("Hm.")], [draft], {}],
  ]) {
    const accounts = [..."ab"].map(() => model(() => ({ content: [...thought, use("weather", {})] })));
    const [gateway, items] = [await gatewayWith(t), [user("Begin"), ...opening]];
    for (const [i, account] of accounts.entries()) await gateway.addAccount(`a${i}`, account);
    for (const more of [first, {}, first, {}]) await TURNS[api](gateway, items, "rain", more);
    const { requests, usages } = accounts.find((account) => account.requests.length);
    assert.deepEqual(
      [gateway.attempts.length, requests.length, thoughtsIn(requests[3]).length],
      [4, 4, 3 * thought.length],
    );
    for (const [i, usage] of usages.slice(0, -1).entries())
      assert.equal(
        usages[i + 1].cache_read_input_tokens,
        usage.cache_read_input_tokens + usage.cache_creation_input_tokens,
      );
  }
});

test("a pool that refuses strict tools serves them loose, but a format that the client insists on is not given up", async (t) => {
  const served = model();
  let words = "Ein Fehler";
  const refusal = (response) => anthropic(400, "invalid_request_error", words)(response);
  const gateway = await gatewayWith(t, {
    a: (response, call) => (/"strict"|"format"/.test(call.body) ? refusal(response) : served(response, call)),
  });
  const post = (more) => gateway.call({ model: MODEL, input: "Hello", ...more }, { path: "/v1/responses" });
  const tools = [{ ...TOOLS[0], strict: true }];
  const text = (strict) => ({ format: { type: "json_schema", name: "n", schema: WEATHER.parameters, strict } });
  for (const more of [{ tools }, { tools, stream: true }, { text: text(false) }]) {
    const reply = await post(more);
    assert.deepEqual([reply.status, reply.headers.get("x-tidegate-dropped")], [200, "strict"], await reply.text());
  }
  assert.equal((await errorOf(await post({ tools, text: text(true) }), 400)).message, words);
  for (words of ["prompt is too long", "blocked by our content policy"]) {
    const before = gateway.attempts.length;
    await errorOf(await post({ tools }), 400);
    assert.equal(gateway.attempts.length, before + 1);
  }
  await gateway.admin("PATCH", "/admin/accounts/a", { lacks: ["structured_outputs"] });
  assert.equal((await post({ tools })).status, 200);
});

test("over 30 turns on three accounts, each API reads as much from the cache as a native client", async (t) => {
  async function hitRate(api, settings) {
    const accounts = [..."abc"].map(() => model((request) => variedAnswer(request, 3)));
    const [gateway, items] = [await gatewayWith(t), [user("Begin")]];
    for (const [i, account] of accounts.entries()) await gateway.addAccount(`a${i}`, account);
    await gateway.configure(settings ?? {});
    for (let turn = 0; turn < 30; turn++) await TURNS[api](gateway, items, `rain ${turn} `.repeat(80));
    const usages = accounts.flatMap(({ usages }) => usages);
    const sum = (name) => usages.reduce((total, usage) => total + usage[name], 0);
    const read = sum("cache_read_input_tokens");
    return (100 * read) / (read + sum("input_tokens") + sum("cache_creation_input_tokens"));
  }
  const rates = { native: await hitRate("native"), chat: await hitRate("chat"), responses: await hitRate("responses") };
  t.diagnostic(JSON.stringify(rates));
  assert.ok(
    rates.native > 90 && Math.abs(rates.chat - rates.native) < 2 && Math.abs(rates.responses - rates.native) < 2,
  );
  assert.equal(await hitRate("chat", { auto_cache: "off" }), 0);
});

test("a turn of more blocks than a marker looks back over still reads the last turn's cache", async (t) => {
  const [gateway, items] = [
    await translatingGateway(t, () => ({ content: Array(15).fill(use("weather", {})) })),
    [user("Begin")],
  ];
  for (let turn = 0; turn < 3; turn++) await TURNS.chat(gateway, items, "rain");
  const [, second, third] = gateway.served.usages;
  assert.equal(third.cache_read_input_tokens, second.cache_read_input_tokens + second.cache_creation_input_tokens);
});

test("a client's own markers win, and the last four count", async (t) => {
  const gateway = await translatingGateway(t);
  const markedBy = async (request) => {
    await gateway.chat({ tools: CHAT_TOOLS, ...request });
    const marked = promptOf(gateway.served.requests.at(-1)).filter(({ cache_control }) => cache_control);
    return marked.map((block) => (block.text ?? block.type ?? block.name) + (block.cache_control.ttl ?? ""));
  };
  const [cache_control, prompt_cache_breakpoint] = [{ type: "ephemeral", ttl: "1h" }, { mode: "explicit" }];
  const messages = [
    { role: "system", content: "S" },
    user("1"),
    { role: "assistant", content: "2" },
    user([say("3"), say("4")]),
  ];
  assert.deepEqual(await markedBy({ messages }), ["S", "1", "4"]);
  assert.deepEqual(await markedBy({}), ["weather", "Hello"]);
  assert.deepEqual(await markedBy({ messages, cache_control }), ["41h"]);
  assert.deepEqual(await markedBy({ messages, prompt_cache_options: { mode: "explicit" } }), []);
  assert.deepEqual(await markedBy({ messages: messages.with(0, { ...messages[0], cache_control }) }), ["S1h"]);
  assert.deepEqual(await markedBy({ messages, tools: [{ ...CHAT_TOOLS[0], cache_control }] }), ["weather1h"]);
  const six = [..."123456"].map((text) => ({ ...say(text), prompt_cache_breakpoint }));
  assert.deepEqual(await markedBy({ messages: [user(six)], tools: [{ ...CHAT_TOOLS[0], cache_control }] }), [
    ..."3456",
  ]);
  const { message } = (await gateway.chat({ tools: CHAT_TOOLS })).choices[0];
  const results = message.tool_calls.map(({ id }) => result(id, six));
  assert.deepEqual(await markedBy({ messages: [user("Hello"), message, ...results] }), ["tool_result", "tool_result"]);
});

test("`prompt_cache_key` keeps calls on one account, whatever they open with", async (t) => {
  const gateway = await gatewayWith(t);
  for (const id of "ab") await gateway.addAccount(id, "healthy");
  const accountsOf = async (more) => {
    const accounts = new Set();
    for (const input of "1234")
      accounts.add(await gateway.servedBy({ model: MODEL, input, ...more }, { path: "/v1/responses" }));
    return accounts.size;
  };
  assert.deepEqual([await accountsOf({}), await accountsOf({ prompt_cache_key: "k" })], [2, 1]);
});
