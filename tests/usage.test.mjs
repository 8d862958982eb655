// Usage, cost and metrics.
import assert from "node:assert/strict";
import { test } from "node:test";
import { MODEL, ask, execute, gatewayWith, inParallel, until } from "./support/gateway.mjs";
import { open } from "./support/streams.mjs";
import { startTokenServer } from "./support/token-server.mjs";
import { sendJson } from "./upstream/anthropic.mjs";
import { event } from "./upstream/messages.mjs";

const START = event("message_start", { message: { usage: { input_tokens: 1000, output_tokens: 1 } } });
const said = (content) => [{ role: "user", content }];

test("over 1,000 mixed calls the recorded tokens are the upstream's own; abandoned calls count once", async (t) => {
  const seen = new Set();
  const flaky = (response, call) => {
    if (call.body.includes("abandon")) {
      const timer = setInterval(() => response.write(event("content_block_delta")), 5);
      return open(response)
        .on("close", () => clearInterval(timer))
        .write(START);
    }
    if (seen.has(String(call.body)) || seen.add(String(call.body)).size % 7) return "pass";
    return call.body.includes('"stream":true')
      ? open(response).end(START + event("error", { error: { type: "overloaded_error" } }))
      : sendJson(response, 500, {});
  };
  const gateway = await gatewayWith(t);
  for (const id of ["a", "b", "c"]) await gateway.addAccount(id, flaky);
  const leaver = await gateway.newKey({ name: "leaver" });
  await inParallel(1050, 12, async (i) => {
    if (i % 21 === 20) {
      const reply = await gateway.call(ask({ stream: true, messages: said("abandon") }), {
        headers: { "x-api-key": leaver.key },
      });
      return reply.body.cancel();
    }
    const cache_control = [undefined, { type: "ephemeral" }, { type: "ephemeral", ttl: "1h" }][i % 3];
    await gateway.servedBy(
      ask({
        stream: i % 2 === 0,
        cache_control,
        system: `conversation ${i % 40}`,
        messages: [...said("Start"), ...said("x".repeat(i))],
      }),
    );
  });
  assert.ok((await gateway.logged(1050)).filter(({ attempts }) => attempts.length > 1).length > 100);
  await gateway.usage();
  await gateway.kill();
  await gateway.start();

  const { rows, total } = await gateway.usage("key=tests&group_by=account");
  assert.deepEqual([rows.length, total.requests, total.partial_requests], [3, 1000, 0]);
  for (const row of rows) {
    const { ledger } = gateway.upstream.workspaceOf(gateway.upstreamKeys[row.account_id]);
    assert.deepEqual(Object.fromEntries(Object.keys(ledger).map((name) => [name, row[name]])), ledger);
    assert.ok(Object.values(ledger).every((count) => count > 0));
    const cost =
      row.input_tokens * 2000 +
      row.output_tokens * 10_000 +
      row.cache_read_input_tokens * 100 +
      row.cache_write_5m_tokens * 2500 +
      row.cache_write_1h_tokens * 4000;
    assert.deepEqual([row.cost_nano_usd, row.cost_usd], [cost, cost / 1e9]);
  }
  const abandoned = (await gateway.usage(`key=${leaver.id}`)).total;
  assert.deepEqual([abandoned.requests, abandoned.partial_requests, abandoned.input_tokens], [50, 50, 50_000]);
});

test("usage is stored with no admin call to prompt it", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  await gateway.servedBy();
  await until(
    async () => (await execute("grep", ["-rqa", "claude-sonnet-5-5", gateway.data])).code === 0,
    "the books to be written",
  );
  await gateway.kill();
  await gateway.start();
  assert.equal((await gateway.usage()).total.output_tokens, 15);
});

test("tidegate usage shows an unpriced model as unpriced, and its CSV keeps names as text", async (t) => {
  const gateway = await gatewayWith(t, {
    a: (response) =>
      sendJson(response, 200, { usage: { input_tokens: 4, cache_read_input_tokens: 2455, output_tokens: 0 } }),
  });
  await gateway.addAccount("b", (response) => open(response).end(START + event("message_stop")), { priority: 1 });
  const { key, id } = await gateway.newKey({ name: '=SUM(1,2) "x"' });
  await gateway.servedBy(ask(), { headers: { "x-api-key": key } });
  await gateway.admin("DELETE", `/admin/keys/${id}`);
  await gateway.admin("DELETE", "/admin/accounts/a");
  await gateway.admin("PATCH", "/admin/accounts/b", { models: { novel: "claude-simulated-next" } });
  await gateway.servedBy(ask({ model: "novel", stream: true }));

  const usage = async (...flags) => (await gateway.cli(["usage", ...flags])).stdout;
  assert.match(await usage(), /novel .* unpriced\n[^]*total .*\$0.0003 \+ 1 unpriced/);
  const { total, rows } = JSON.parse(await usage("--json", "--group-by", "model"));
  assert.deepEqual(
    [total.requests, total.unpriced_requests, rows.map((row) => [row.model, row.cost_usd, row.day])],
    [
      2,
      1,
      [
        [MODEL, 0.0002535, undefined],
        ["novel", null, undefined],
      ],
    ],
  );
  const [header, line] = (await usage("--csv", "--account", "a")).split("\n");
  assert.match(header, /^day,key_id,key_name,account_id,model,batch,requests,.*,cost_usd$/);
  assert.equal(line.slice(10), `,${id},"'=SUM(1,2) ""x""",a,${MODEL},false,1,0,0,4,0,2455,0,0,0,0.000253500`);
  assert.match(await usage("--to", "2020-01-01"), /No usage/);
  assert.match((await gateway.cli(["usage", "--from", "soon"])).stderr, /from: must be a date/);
});

test("promtool accepts /metrics, clients cannot add labels, and the read-only token only reads", async (t) => {
  const gateway = await gatewayWith(t, { spent: "no-credit" });
  await gateway.addVertex("gcp", (await startTokenServer(t, gateway.upstream)).auth(), { priority: 1 });
  await gateway.configure({ prices: { 'odd"\\name': { input: 1, output: 1 } } });
  await gateway.servedBy(ask({ stream: true }));
  await gateway.admin("PATCH", "/admin/accounts/gcp", { models: { 'odd"\\name': MODEL, [MODEL]: MODEL } });
  await gateway.servedBy(ask({ model: 'odd"\\name' }));
  const token = (await gateway.cli(["read-token"])).stdout.trim();
  const get = (path, bearer = token, method = "GET") =>
    fetch(gateway.url + path, { method, headers: { authorization: `Bearer ${bearer}` } });
  const mischief = async (i) => {
    await gateway.call(ask({ model: `made-up-${i}` }));
    await gateway.call(ask(), { headers: { "x-api-key": `wrong-${i}` } });
    await fetch(`${gateway.url}/v1/made-up-${i}`, { method: `PATCH` });
    await gateway.logged(2 * i + 4);
    return (await get("/metrics")).text();
  };
  const [first, second] = [await mischief(0), await mischief(1)];
  assert.equal(second.replace(/ \S+$/gm, ""), first.replace(/ \S+$/gm, ""));
  assert.deepEqual(await execute("promtool", ["check", "metrics"], { input: second }), {
    code: 0,
    stdout: "",
    stderr: "",
  });
  for (const sample of [
    'proxy_requests_total{status="200",method="POST"} 2',
    'proxy_requests_total{status="401",method="POST"} 2',
    'proxy_request_duration_seconds_count{status="200"} 2',
    "proxy_time_to_first_byte_seconds_count 1",
    'proxy_upstream_errors_total{error_type="out_of_credit"} 1',
    'pool_account_status{account_id="spent",status="cooling_down"} 1',
    'pool_failovers_total{from_account="spent",reason="out_of_credit"} 1',
    'pool_token_refreshes_total{account_id="gcp",result="success"} 1',
    'pool_quota_exhaustions_total{account_id="spent"} 1',
    `proxy_tokens_total{model="${MODEL}",kind="output"} 15`,
    'proxy_cost_usd_total{model="odd\\"\\\\name"} 0.0',
  ]) {
    assert.ok(second.includes(`\n${sample}`), sample);
  }
  const statuses = [
    get("/metrics", gateway.key),
    get("/admin/usage"),
    get("/admin/config"),
    get("/admin/keys", token, "POST"),
    get("/admin/accounts/gcp", token, "DELETE"),
    get("/v1/models"),
  ];
  assert.deepEqual(
    (await Promise.all(statuses)).map(({ status }) => status),
    [401, 200, 403, 403, 403, 401],
  );
});

test("status --watch keeps showing accounts, spend and each request's attempts", async (t) => {
  const gateway = await gatewayWith(t, { a: "throttled", b: "healthy" });
  const watching = gateway.cli(["status", "--watch"]);
  t.after(() => watching.child.kill());
  let shown = "";
  watching.child.stdout.on("data", (text) => (shown += text));
  await until(() => /Today \(UTC\): 0 calls/.test(shown), "the first frame");
  await gateway.servedBy();
  await until(
    () => /a .*cooling_down[^]*1 calls, \$0.0002[^]*tests .*this month[^]*a \(throttled\) > b/.test(shown),
    "the call to show",
  );
});
