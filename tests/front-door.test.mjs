// How clients find their way in: spellings of paths, web pages, model names and the model list.
import assert from "node:assert/strict";
import { test } from "node:test";
import OpenAI from "openai";
import { startBrowser } from "./support/browser.mjs";
import { MODEL, ask, assertError, gatewayWith, inParallel, until } from "./support/gateway.mjs";
import { errorOf, translatingGateway, user } from "./support/openai.mjs";
import { startServer } from "./support/server.mjs";
import { blocksOf, promptOf } from "./upstream/conversation.mjs";
import { REPLY } from "./upstream/messages.mjs";
import { say } from "./upstream/model.mjs";
import { MODELS } from "./upstream/rules.mjs";

const HAIKU = "claude-haiku-4-5";

test("agents' routes answer with /v1 missing or doubled, and no other route gains a spelling", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const { key } = await gateway.newKey({ can_delegate: true });
  for (const start of ["", "/v1/v1"]) {
    const task = await gateway.asAgent(key, "POST", `${start}/keys`, { name: "t", ttl_secs: 60 });
    for (const [method, path, body, status = 200] of [
      ["POST", "/messages", ask()],
      ["POST", "/messages/count_tokens", ask({ max_tokens: undefined })],
      ["POST", "/chat/completions", ask()],
      ["POST", "/responses", { model: MODEL, input: "Hello" }],
      ["GET", `/models/${MODEL}`],
      ["GET", "/files"],
      ["GET", "/messages/batches"],
      ["GET", "/balance"],
      ["DELETE", `/keys/${task.body.id}`],
      ["POST", "/oauth/token", {}, 401],
    ])
      assert.equal((await gateway.asAgent(key, method, start + path, body)).status, status, start + path);
  }
  assert.deepEqual(
    new Set(gateway.attempts.map(({ url }) => url.split("/")[1] + url.includes("/v1/v1"))),
    new Set(["v1false"]),
  );
  for (const path of [
    "/v1/admin/keys",
    "/v1/v1/admin/keys",
    "/v1/health",
    "/v1/metrics",
    "/v1/v1/v1/models",
    "/v1/embeddings",
    "/v1/responses/resp_1",
    "/",
  ]) {
    const { status, body } = await gateway.admin("GET", path);
    assert.equal(status, 404, path);
    assert.match(body.error.message, /serves POST \/v1\/messages, .*\/v1\/chat\/completions and \/v1\/responses/);
  }
});

test("a page of an allowed origin can call agents' routes, and no others", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const site = () =>
    startServer(t, (_, response) => response.writeHead(200, { "content-type": "text/html" }).end("<title>App</title>"));
  const [allowed, other, page] = [await site(), await site(), await (await startBrowser(t)).newPage()];
  async function from({ url }, path, body, token = gateway.key) {
    await page.goto(url);
    const init = {
      method: body ? "POST" : "GET",
      body: JSON.stringify(body),
      headers: { authorization: `Bearer ${token}`, "content-type": "application/json", "x-stainless-lang": "js" },
    };
    const read = ([url, init]) =>
      fetch(url, init).then(
        async (reply) =>
          [reply.status, reply.headers.get("x-tidegate-account"), (await reply.text()).length > 0].join(),
        () => "blocked",
      );
    return page.evaluate(read, [gateway.url + path, init]);
  }
  assert.equal(await from(allowed, "/v1/messages", ask()), "blocked");
  const set = await gateway.cli([
    "config",
    "set",
    "cors_origins",
    JSON.stringify([`${allowed.url.toUpperCase()}/`, "tauri://localhost"]),
  ]);
  assert.equal(set.code, 0, set.stderr);
  assert.deepEqual((await gateway.admin("GET", "/admin/config")).body.cors_origins, [allowed.url, "tauri://localhost"]);
  assert.equal(await from(allowed, "/v1/messages", ask({ stream: true })), "200,a,true");
  assert.equal(await from(allowed, "/chat/completions", ask()), "200,a,true");
  assert.equal(await from(allowed, "/v1/balance"), "200,,true");
  assert.equal(await from(allowed, "/v1/models", undefined, "wrong"), "401,,true");
  assert.equal(await from(other, "/v1/messages", ask()), "blocked");
  assert.equal(gateway.attempts.length, 2);

  assert.equal((await gateway.cli(["config", "set", "cors_origins", "*"])).code, 0);
  assert.equal(await from(other, "/v1/models"), "200,a,true");
  for (const path of ["/admin/keys", "/admin", "/metrics", "/health"]) {
    assert.equal(await from(other, path, undefined, gateway.secrets.TIDEGATE_ADMIN_TOKEN), "blocked");
    assert.equal(
      (await fetch(gateway.url + path, { headers: { origin: other.url } })).headers.get("access-control-allow-origin"),
      null,
    );
  }
});

test("a flood of preflights costs the Pool little", async (t) => {
  const gateway = await gatewayWith(t);
  const before = await gateway.metric("pool_calls_total");
  await inParallel(300, 10, async (i) => {
    const reply = await fetch(`${gateway.url}/v1/messages`, {
      method: "OPTIONS",
      headers: { origin: `https://${i}.example` },
    });
    await assertError(reply, 403, "permission_error", /cors_origins/);
  });
  assert.ok((await gateway.metric("pool_calls_total")) - before < 30);
});

test("bad values of the three settings are refused by name", async (t) => {
  const gateway = await gatewayWith(t);
  const many = Object.fromEntries(Array.from({ length: 257 }, (_, i) => [`m${i}`, MODEL]));
  for (const [name, values] of Object.entries({
    cors_origins: [["app.example"], ["https://app.example/page"], ["https://*.example"], ["null"], true],
    model_aliases: [{ "": MODEL }, { a: "" }, { a: "claude-*" }, { a: 1 }, [MODEL], many],
    auto_cache: [true, "on"],
  }))
    for (const value of values) {
      const { status, body } = await gateway.admin("PATCH", "/admin/config", { [name]: value });
      assert.deepEqual([status, body.error?.message.split(":")[0]], [400, name], JSON.stringify(value));
    }
});

test("an alias stands for its model at once on every route, in limits and in prices", async (t) => {
  const gateway = await translatingGateway(t);
  await gateway.chat({});
  await gateway.configure({
    model_aliases: { "gpt-5": MODEL, "gpt-*": HAIKU, "claude-opus-4-8": HAIKU, [HAIKU]: "claude-sonnet-4-5" },
  });
  const { key, id } = await gateway.newKey({ models: [HAIKU], budget_usd: 5, rpm: 7 });
  const as = { headers: { "x-api-key": key } };
  const reply = await gateway.chat({ model: "gpt-4o", reasoning_effort: "low" }, as);
  assert.deepEqual([reply.model, gateway.served.requests.at(-1).thinking.type], [HAIKU, "enabled"]);
  assert.match((await errorOf(await gateway.responses.raw({ model: "gpt-5" }, as), 403)).message, new RegExp(MODEL));
  const client = gateway.sdk({ apiKey: key });
  assert.equal((await client.messages.create(ask({ model: "claude-opus-4-8[1m]" }))).model, HAIKU);
  await client.messages.countTokens({ model: "gpt-4o", messages: ask().messages });
  await client.messages.batches.create({ requests: [{ custom_id: "a", params: ask({ model: "gpt-4o" }) }] });
  assert.doesNotMatch(gateway.attempts.map(({ body }) => body).join(), /gpt|opus/);
  assert.equal((await client.models.retrieve("gpt-4o")).id, HAIKU);
  assert.deepEqual(
    (await client.models.list()).data.map(({ id }) => id),
    ["claude-opus-4-8"],
  );
  const { rows } = await until(
    () => gateway.usage(`group_by=model&key=${id}`).then((report) => report.total.requests >= 2 && report),
    "bills",
  );
  assert.deepEqual(
    rows.map(({ model, cost_usd }) => [model, cost_usd > 0]),
    [[HAIKU, true]],
  );

  await gateway.configure({ model_aliases: null });
  await assertError(await gateway.callWith(key, ask({ model: "gpt-4o" })), 403, "permission_error", /gpt-4o/);
});

test("the model list serves both families of SDK, whole for the one that does not turn pages", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const aliases = Array.from({ length: 25 }, (_, i) => `alias-${10 + i}`);
  await gateway.configure({ model_aliases: Object.fromEntries(aliases.map((alias) => [alias, MODEL])) });
  const openai = new OpenAI({ baseURL: gateway.url, apiKey: gateway.key });
  const { object, data } = await openai.models.list();
  assert.deepEqual([object, data.map(({ id }) => id)], ["list", [...MODELS, ...aliases]]);
  for (const entry of [data[1], await openai.models.retrieve("alias-10")])
    assert.deepEqual(
      [entry.id, entry.object, entry.created, entry.owned_by],
      [MODEL, "model", Date.UTC(2026, 0) / 1000, "anthropic"],
    );
  const page = await gateway.sdk().models.list();
  assert.deepEqual([page.data.length, await Array.fromAsync(page)], [20, data]);
});

test("`auto_cache` of `all` marks a Messages call that has no marker, and leaves every other as it is", async (t) => {
  const gateway = await translatingGateway(t);
  const cache_control = { type: "ephemeral" };
  const tools = [{ name: "f", input_schema: { type: "object", properties: { cache_control } } }];
  const call = { type: "tool_use", id: "a", name: "f", input: { cache_control } };
  const messages = [
    user([{ ...say("1"), cache_control: null }]),
    { role: "assistant", content: [call] },
    user([{ type: "tool_result", tool_use_id: "a" }]),
  ];
  const isUntouched = async (body) => (await gateway.servedBy(body), gateway.attempts.at(-1).body.toString() === body);
  assert.ok(await isUntouched(JSON.stringify(ask())));
  await gateway.configure({ auto_cache: "all" });
  for (const own of [
    { cache_control },
    { tools: [{ ...tools[0], cache_control }] },
    { system: [{ ...say("S"), cache_control }] },
  ]) {
    assert.ok(await isUntouched(JSON.stringify(ask(own))));
    assert.ok(await isUntouched(JSON.stringify(ask(own)).replaceAll("cache_", "cache\\u005f")));
  }

  await gateway.configure({ system_prefix: "P" });
  for (const [more, expected] of [
    [{ system: "S" }, ["P\n\nS", "a private prompt"]],
    [{ system: [say("S")], messages, tools }, ["S", "1", "tool_result"]],
    [{ messages, tools }, ["f", "1", "tool_result"]],
  ]) {
    await gateway.servedBy(JSON.stringify(ask(more), null, 1));
    const sent = gateway.served.requests.at(-1);
    assert.deepEqual(
      promptOf(sent)
        .filter((block) => block.cache_control)
        .map((block) => block.text ?? block.type ?? block.name),
      expected,
    );
    assert.match(blocksOf(sent.system)[0].text, /^P/);
  }
  assert.equal((await gateway.sdk().messages.create(ask())).content.at(-1).text, REPLY);
});
