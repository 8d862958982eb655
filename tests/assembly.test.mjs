// `assemble_over_tokens`, against what the official SDK's stream helper makes of the same events.
import assert from "node:assert/strict";
import { test } from "node:test";
import Anthropic from "@anthropic-ai/sdk";
import { MODEL, ask, assertError, gatewayWith, until } from "./support/gateway.mjs";
import { seeded } from "./support/random.mjs";
import { DELTA, OVERLOADED, START, STOP, open, verdicts } from "./support/streams.mjs";
import { REPLY, event } from "./upstream/messages.mjs";

const LONG = ask({ max_tokens: 101 });

async function assembling(t, accounts) {
  const gateway = await gatewayWith(t, accounts);
  await gateway.configure({ assemble_over_tokens: 100 });
  return gateway;
}

/** The events of a message with every kind of block and delta in the SDK's types, and some that it does not have. */
function randomEvents(random) {
  const below = (count) => Math.floor(random() * count);
  const pick = (...choices) => choices[below(choices.length)];
  const some = (most, make) => Array.from({ length: below(most + 1) }, make);
  const text = () =>
    some(12, () => pick("a", " ", '"', "\\", "\n", "é", "😀", "\u2028", "}", "data:", "\u0001")).join("");
  const object = (depth) => Object.fromEntries(some(3, (_, i) => [text() + i, value(depth + 1)]));
  const value = (depth) =>
    pick(
      text,
      () => -below(1e6) / 8,
      () => pick(true, false, null),
      () => (depth < 3 ? object(depth) : 0),
      () => (depth < 3 ? some(3, () => value(depth + 1)) : 1),
    )();
  // By UTF-16 units, so that a character can be cut in two.
  const pieces = (whole) => whole.match(new RegExp(`[^]{1,${1 + below(9)}}`, "g")) ?? [""];
  const toolUse = (type, isCut) => {
    const json = below(5) ? JSON.stringify(object(0), null, pick(0, 1)) : "";
    const written = isCut ? [...json].slice(0, below(json.length)).join("") : json;
    return [
      { type, id: "toolu_1", name: "tool", input: {} },
      pieces(written).map((partial_json) => ({ type: "input_json_delta", partial_json })),
    ];
  };
  const block = () =>
    pick(
      () => [
        { type: "text", text: pick("", text()), ...pick({}, { citations: null }, { citations: [] }) },
        [
          ...some(2, () => ({
            type: "citations_delta",
            citation: { type: "char_location", cited_text: text(), start_char_index: below(99) },
          })),
          ...pieces(text()).map((piece) => ({ type: "text_delta", text: piece })),
          ...some(1, () => ({ type: "novel_delta", text: "never shown" })),
        ],
      ],
      () => [
        { type: "thinking", thinking: "", ...pick({}, { signature: "" }) },
        [
          ...pieces(text()).map((thinking) => ({ type: "thinking_delta", thinking, estimated_tokens: null })),
          ...some(2, () => ({ type: "signature_delta", signature: text() })),
        ],
      ],
      () => toolUse(pick("tool_use", "server_tool_use", "mcp_tool_use")),
      () => [
        { type: "compaction", content: null },
        [
          {
            type: "compaction_delta",
            content: pick(text(), null),
            ...pick({}, { encrypted_content: pick(text(), null) }),
          },
        ],
      ],
      () => [{ type: "fallback", from: { model: MODEL }, to: { model: "claude-opus-5-5" } }, []],
      () => [{ type: "redacted_thinking", data: text() }, []],
      () => [
        { type: pick("web_search_tool_result", "novel"), content: value(0) },
        some(1, () => pick({ type: "text_delta", text: "a" }, { type: "novel_delta" })),
      ],
    )();
  const isCut = below(3) === 0;
  const blocks = [...some(5, block), ...(isCut ? [toolUse("tool_use", true)] : [])];
  const usage = {
    input_tokens: below(999),
    output_tokens: 1,
    cache_read_input_tokens: below(99),
    service_tier: "standard",
  };
  const messageDelta = () =>
    event("message_delta", {
      delta: {
        stop_reason: isCut ? "max_tokens" : pick("end_turn", "stop_sequence"),
        stop_sequence: pick(null, text()),
        stop_details: pick(null, object(0)),
        container: pick(null, { id: "container_1" }),
      },
      usage: {
        output_tokens: below(999),
        input_tokens: pick(null, undefined, below(999)),
        server_tool_use: pick(null, { web_search_requests: below(3) }),
      },
      context_management: pick(null, { applied_edits: [] }),
    });
  const events = [
    event("message_start", {
      message: {
        id: "msg_1",
        type: "message",
        role: "assistant",
        model: MODEL,
        content: [],
        stop_reason: null,
        stop_sequence: null,
        usage,
        novel: value(0),
      },
    }),
    ...blocks.flatMap(([content_block, deltas], index) => [
      event("content_block_start", { index, content_block }),
      ...deltas.map((delta) => event("content_block_delta", { index, delta })),
      event("content_block_stop", { index }),
    ]),
    ...some(1, messageDelta),
    messageDelta(),
  ];
  return (events.map((each) => each + pick("", "", "", event("ping"), event("novel"))).join("") + STOP).replaceAll(
    "\n",
    pick("\n", "\n", "\r\n"),
  );
}

test("400 seeded random messages equal the SDK's", async (t) => {
  let events;
  const gateway = await assembling(t, { a: (response) => open(response).end(events) });
  const direct = new Anthropic({ baseURL: gateway.upstream.url, apiKey: gateway.upstreamKeys.a, maxRetries: 0 });
  for (let seed = 1; seed <= 400; seed++) {
    events = randomEvents(seeded(seed * 7919));
    const expected = JSON.parse(
      JSON.stringify({ ...(await direct.beta.messages.stream(LONG).finalMessage()), parsed_output: undefined }),
    );
    assert.deepEqual(await (await gateway.call(LONG)).json(), expected, `seed ${seed}:\n${events}`);
  }
});

test("numbers keep their digits, and members their order", async (t) => {
  const input = '{"9":12345678901234567890123,"1":0.10000000000000000000001e400,"z":1.50}';
  const gateway = await assembling(t, {
    a: (response) =>
      open(response).end(
        [
          'event: message_start\ndata: {"message":{"z":9007199254740993,"content":[],"usage":{"output_tokens":1}}}\n\n',
          event("content_block_start", { index: 0, content_block: { type: "novel_tool_use", input: {} } }),
          ...[...input].map((partial_json) =>
            event("content_block_delta", { index: 0, delta: { type: "input_json_delta", partial_json } }),
          ),
          STOP,
        ].join(""),
      ),
  });
  assert.equal(
    await (await gateway.call(LONG)).text(),
    `{"z":9007199254740993,"content":[{"type":"novel_tool_use","input":${input}}],"usage":{"output_tokens":1}}`,
  );
});

for (const [provider, settings] of [
  ["anthropic"],
  ["vertex"],
  ["foundry"],
  ["bedrock"],
  ["bedrock", { route: "invoke" }],
]) {
  test(`on ${provider} ${settings?.route ?? ""}, only a long call is streamed upstream, and its reply and bill are those of a whole one`, async (t) => {
    const gateway = await gatewayWith(t);
    await gateway.addOn(provider, "a", "healthy", settings);
    const tools = [{ name: "weather", input_schema: { type: "object" } }];
    const bodies = [LONG, { stream: false, ...LONG, tools }, { ...LONG, stream: false }, ask({ max_tokens: 100 })];
    const replies = async () => {
      const all = [];
      for (const body of bodies)
        all.push(
          await gateway
            .call(body)
            .then(async (reply) => [reply.status, reply.headers.get("content-type"), await reply.json()]),
        );
      return all;
    };
    const whole = await replies();
    await gateway.configure({ assemble_over_tokens: 100 });
    assert.deepEqual(await replies(), whole);
    const streamed = gateway.attempts.map(
      ({ url, body }) => url.endsWith("-stream") || JSON.parse(body).stream === true,
    );
    assert.deepEqual([whole[0][0], streamed], [200, [false, false, false, false, true, true, true, false]]);
    const { ledger } = gateway.upstream.workspaceOf(gateway.upstreamKeys.a);
    await until(async () => (await gateway.usage()).total.requests === 8, "the bills");
    const { total } = await gateway.usage();
    assert.deepEqual([total.input_tokens, total.output_tokens], [ledger.input_tokens, ledger.output_tokens]);
  });
}

test("a stream that breaks at any point fails over, since the client has seen none of it, and what it used is recorded", async (t) => {
  const block = event("content_block_start", { index: 0, content_block: { type: "tool_use", input: {} } });
  const gateway = await assembling(t, {
    error: (response) => open(response).end(START + block + DELTA + OVERLOADED),
    cut: (response) => open(response).end(START + block + DELTA),
    malformed: (response) => open(response).end(START + DELTA + STOP),
    good: "healthy",
  });
  assert.equal((await gateway.sdk().messages.create(LONG)).content[0].text, REPLY);
  assert.deepEqual(verdicts((await gateway.logged(1))[0]), ["fault", "fault", "fault", "served"]);
  await until(async () => (await gateway.usage()).total.requests === 1, "the bill");
  const { rows } = await gateway.usage("group_by=account");
  assert.deepEqual(Object.fromEntries(rows.map((row) => [row.account_id, row.output_tokens])), {
    error: 1,
    cut: 1,
    malformed: 1,
    good: 15,
  });
});

test("a tool's input that is not JSON is an error that is billed once and blames no account", async (t) => {
  const events = [
    START,
    event("content_block_start", { index: 0, content_block: { type: "tool_use", input: {} } }),
    event("content_block_delta", {
      index: 0,
      delta: { type: "input_json_delta", partial_json: '{"path": "a", "force": yes}' },
    }),
    event("message_delta", { delta: { stop_reason: "tool_use" }, usage: { output_tokens: 9 } }),
    STOP,
  ];
  const gateway = await assembling(t, { a: (response) => open(response).end(events.join("")), b: "healthy" });
  await assertError(await gateway.call(LONG), 502, "api_error", /not JSON/);
  assert.deepEqual(verdicts((await gateway.logged(1))[0]), ["rejected"]);
  await until(async () => (await gateway.usage()).total.output_tokens === 9, "the bill");
});
