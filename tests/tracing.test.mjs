import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { globSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { pythonTools } from "../scripts/lib/toolchain.mjs";
import { scratch } from "./support/environment.mjs";
import { MODEL, ask, gatewayWith, inParallel, until } from "./support/gateway.mjs";
import { spansIn, startReceiver } from "./support/receiver.mjs";

const [TRACE, PARENT] = ["4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"];
const traceparent = `00-${TRACE}-${PARENT}-01`;
const CACHED = ask({ stream: true, cache_control: { type: "ephemeral" }, system: "x".repeat(4000) });

async function collect(t, gateway, fields, answer) {
  const collector = await startReceiver(t, answer);
  assert.equal((await gateway.admin("PUT", "/admin/tracing", { endpoint: collector.url, ...fields })).status, 200);
  return collector;
}

const counts = async (gateway) => (await gateway.admin("GET", "/admin/tracing")).body;

async function unusedAddress() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return `127.0.0.1:${port}`;
}

test("rotel decodes a request's span and one for each attempt, in the caller's trace", async (t) => {
  const [agent] = globSync(join(await pythonTools(), "..", "lib", "*", "site-packages", "rotel", "rotel-agent"));
  const address = await unusedAddress();
  const flags = {
    "otlp-http-endpoint": address,
    "otlp-grpc-endpoint": "127.0.0.1:0",
    "pid-file": join(scratch(), "pid"),
    exporter: "blackhole",
    "debug-log": "traces",
    "debug-log-verbosity": "detailed",
  };
  const rotel = spawn(agent, ["start", ...Object.entries(flags).map(([name, value]) => `--${name}=${value}`)], {
    env: {},
  });
  t.after(() => rotel.kill("SIGKILL"));
  let printed = "";
  for (const output of [rotel.stdout, rotel.stderr]) output.on("data", (text) => (printed += text));
  await until(() => fetch(`http://${address}`).then(Boolean, () => false), "rotel to listen");

  const gateway = await gatewayWith(t, { slow: "throttled", good: "healthy" });
  assert.equal((await gateway.cli(["tracing", "set", `http://${address}`])).code, 0);
  await gateway.servedBy(CACHED, { headers: { traceparent } });
  await until(() => printed.includes("gen_ai.usage.cache_write.input_tokens"), "the spans");
  assert.equal(printed.split(TRACE).length - 1, 3);
  for (const text of [PARENT, "POST messages", `chat ${MODEL}`, "rate_limit_error", "end_turn"])
    assert.ok(printed.includes(text), text);
  await until(async () => /1 exported, 0 dropped/.test((await gateway.cli(["tracing", "show"])).stdout), "the count");
});

test("spans have the GenAI attributes, nest in time, and go in one batch with the collector's headers", async (t) => {
  const gateway = await gatewayWith(t, { slow: "throttled" });
  await gateway.addOn("vertex", "gcp", "healthy", { priority: 1 });
  const collector = await startReceiver(t);
  const env = { HEADERS: "Authorization=Basic%20dTpw==, x-scope=a" };
  await gateway.cli(["tracing", "set", `${collector.url}/otlp/v1/traces`, "--headers-env", "HEADERS"], { env });
  const reply = await gateway.call(CACHED, {
    headers: { traceparent, "x-tidegate-session": "talk", "x-tidegate-tag": "job" },
  });
  const record = await gateway.recordOf(reply);
  const [{ url, headers }] = await collector.received(1);
  assert.deepEqual([url, headers.authorization, headers["x-scope"]], ["/otlp/v1/traces", "Basic dTpw==", "a"]);
  const [request, refused, served] = spansIn(collector.calls);
  assert.deepEqual(
    [request, refused, served].map(({ traceId, parentSpanId, kind, status }) => [
      traceId,
      parentSpanId,
      kind,
      status.code,
    ]),
    [
      [TRACE, PARENT, 2, 0],
      [TRACE, request.spanId, 3, 2],
      [TRACE, request.spanId, 3, 0],
    ],
  );
  const moments = [
    request.startTimeUnixNano,
    refused.startTimeUnixNano,
    refused.endTimeUnixNano,
    served.startTimeUnixNano,
    served.endTimeUnixNano,
    request.endTimeUnixNano,
  ];
  assert.deepEqual([moments, moments[0]], [moments.toSorted(), `${record.time}000000`]);
  const { "gen_ai.response.time_to_first_chunk": firstChunk, ...attributes } = served.attributes;
  assert.ok(firstChunk >= 0 && record.cache_write_5m_tokens > 0);
  assert.deepEqual(attributes, {
    "gen_ai.operation.name": "chat",
    "gen_ai.provider.name": "gcp.vertex_ai",
    "gen_ai.conversation.id": "talk",
    "gen_ai.request.model": MODEL,
    "gen_ai.request.max_tokens": "64",
    "gen_ai.request.stream": true,
    "gen_ai.response.id": record.message_id,
    "gen_ai.response.model": MODEL,
    "gen_ai.response.finish_reasons": { values: [{ stringValue: "end_turn" }] },
    "gen_ai.usage.input_tokens": String(record.input_tokens + record.cache_write_5m_tokens),
    "gen_ai.usage.output_tokens": String(record.output_tokens),
    "gen_ai.usage.cache_read.input_tokens": "0",
    "gen_ai.usage.cache_write.input_tokens": String(record.cache_write_5m_tokens),
    "http.response.status_code": "200",
    "tidegate.request_id": record.id,
    "tidegate.account": "gcp",
    "tidegate.verdict": "served",
    "tidegate.upstream_request_id": reply.headers.get("request-id"),
  });
  assert.deepEqual([request.attributes["tidegate.tag"], refused.attributes["error.type"]], ["job", "rate_limit_error"]);
  assert.ok(gateway.upstream.calls.every((call) => !call.headers.traceparent));
});

test("a bad traceparent starts a new trace, and a caller cannot choose whether it is sampled", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  await gateway.configure({ history_days: 0 });
  const collector = await collect(t, gateway);
  const joins = {
    [`00-${TRACE}-${PARENT}-00`]: true,
    [`01-${TRACE}-${PARENT}-01-more`]: true,
    [`01-${TRACE}-${PARENT}-012`]: false,
    [`${traceparent}-more`]: false,
    [`ff-${TRACE}-${PARENT}-01`]: false,
    [`00-${TRACE}-${"0".repeat(16)}-01`]: false,
    [`00-${"0".repeat(32)}-${PARENT}-01`]: false,
    [traceparent.toUpperCase()]: false,
  };
  for (const traceparent of Object.keys(joins)) await gateway.servedBy(undefined, { headers: { traceparent } });
  await until(() => spansIn(collector.calls).length === 16, "the spans");
  const roots = spansIn(collector.calls).filter(({ kind }) => kind === 2);
  assert.deepEqual(
    roots.map((span) => [span.traceId === TRACE, span.parentSpanId === PARENT]),
    Object.values(joins).map((both) => [both, both]),
  );
  assert.equal(new Set(roots.map(({ traceId }) => traceId).filter((id) => /^[0-9a-f]{32}$/.test(id))).size, 7);

  const sampling = await collect(t, gateway, { sample: 0.25 });
  await inParallel(400, 8, () => gateway.servedBy(undefined, { headers: { traceparent } }));
  await until(async () => (await counts(gateway)).exported > 50, "the sample");
  await sleep(2000);
  assert.ok(spansIn(sampling.calls).length < 2 * 160 && sampling.calls.length < 40);
});

test("only what OTLP allows is sent again, and a collector that hangs fails no call and has a bounded queue", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const statuses = [503, 200, 400];
  const collector = await collect(
    t,
    gateway,
    {},
    (response) => statuses.length && response.writeHead(statuses.shift()).end(),
  );
  for (const done of ["exported", "dropped"]) {
    await gateway.servedBy();
    await until(async () => (await counts(gateway))[done] === 1, `a request to be ${done}`);
  }
  assert.deepEqual([collector.calls.length, collector.calls[1].body], [3, collector.calls[0].body]);

  await inParallel(4600, 16, () => gateway.servedBy());
  await until(async () => (await counts(gateway)).dropped > 100, "spans to be dropped");
  assert.equal((await gateway.cli(["tracing", "off"])).code, 0);
  await gateway.editTables(() => {});
  assert.equal((await counts(gateway)).enabled, false);
});

test("bad tracing settings are named, and change nothing", async (t) => {
  const gateway = await gatewayWith(t);
  for (const [fields, field] of [
    [{ endpoint: "http://example.invalid" }, "endpoint"],
    [{ endpoint: null }, "endpoint"],
    [{ sample: 2 }, "sample"],
    [{ headers: { "user-agent": "another" } }, "headers.user-agent"],
    [{ headers: { a: "b\r\nc: d" } }, "headers.a"],
  ]) {
    const { status, body } = await gateway.admin("PUT", "/admin/tracing", {
      endpoint: gateway.upstream.url,
      ...fields,
    });
    assert.deepEqual([status, body.error.message.split(":")[0]], [400, field]);
  }
  assert.equal((await counts(gateway)).enabled, false);
});
