import assert from "node:assert/strict";
import { test } from "node:test";
import { Webhook } from "standardwebhooks";
import { gatewayWith, inParallel, newSecrets, until } from "./support/gateway.mjs";
import { startReceiver } from "./support/receiver.mjs";
import { anthropic } from "./support/refusals.mjs";
import { startTokenServer } from "./support/token-server.mjs";

const PATH = "/hooks/a-secret-path";

/** Its `alerts` are verified, and are all that have been raised so far. */
async function listen(t, gateway, fields, answer) {
  const receiver = await startReceiver(t, answer);
  const { id, secret } = await gateway.add("webhooks", { id: "hook", url: receiver.url + PATH, ...fields });
  const view = async () => (await gateway.admin("GET", "/admin/webhooks")).body.webhooks.find((one) => one.id === id);
  async function alerts() {
    // The first call takes any waiting bill to the Pool.
    await view();
    await until(async () => (await view()).pending === 0, "the queue to empty", 30_000);
    return receiver.calls.map(({ body, headers }) => new Webhook(secret).verify(body, headers));
  }
  return Object.assign(receiver, { secret, view, alerts });
}

const inBrief = (alerts) =>
  alerts.map(({ type, data }) => [type, data.account_id, data.name, data.percent].filter(Boolean).join(" "));

test("an account out, the pool exhausted and the account back are each sent once for each occasion", async (t) => {
  let isDead = true;
  const refuse = anthropic(401, "authentication_error", "invalid x-api-key");
  const gateway = await gatewayWith(t, { a: (response) => (isDead ? refuse(response) : "pass") });
  const [all, some] = [
    await listen(t, gateway),
    await listen(t, gateway, { id: "some", events: ["account.recovered"] }),
  ];
  await inParallel(20, 4, () => gateway.statusWith(gateway.key));
  const occasion = ["account.disabled a", "pool.exhausted"];
  assert.deepEqual(inBrief(await all.alerts()), occasion);
  const [{ timestamp, data }] = await all.alerts();
  assert.ok(Math.abs(Date.parse(timestamp) - Date.now()) < 60_000 && /HTTP 401/.test(data.reason), data.reason);
  assert.deepEqual([all.calls[0].url, all.calls[0].headers["user-agent"].split("/")[0]], [PATH, "tidegate"]);

  await gateway.kill();
  await gateway.start();
  await gateway.statusWith(gateway.key);
  isDead = false;
  await some.received(1, 45_000);
  isDead = true;
  await gateway.statusWith(gateway.key);
  assert.deepEqual(inBrief(await all.alerts()), [...occasion, "account.recovered a", ...occasion]);
  assert.deepEqual(inBrief(await some.alerts()), ["account.recovered a"]);
});

test("a revoked grant asks for a sign-in, and rate limits on every account exhaust the pool once", async (t) => {
  const gateway = await gatewayWith(t, { slow: "throttled" });
  const receiver = await listen(t, gateway);
  for (let i = 0; i < 5; i++) await gateway.statusWith(gateway.key);
  assert.deepEqual(inBrief(await receiver.alerts()), ["pool.exhausted"]);
  await gateway.addVertex("gcp", (await startTokenServer(t, gateway.upstream)).auth({ refresh: "spent" }));
  await gateway.statusWith(gateway.key);
  const [, ...alerts] = await receiver.alerts();
  assert.deepEqual(inBrief(alerts), ["account.disabled gcp", "account.sign_in_needed gcp"]);
  assert.match(alerts[1].data.message, /tidegate accounts login vertex --id gcp/);
});

test("a budget is reported at 80% and 100%, once, for keys and groups but not for task keys", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  await gateway.servedBy();
  const cost = (await gateway.usage()).total.cost_usd;
  const receiver = await listen(t, gateway);
  await gateway.add("groups", { id: "team", budget_usd: 11.5 * cost });
  const boss = await gateway.newKey({ name: "boss", budget_usd: 9.5 * cost, group: "team", can_delegate: true });
  const spend = async (calls, key = boss.key) => {
    for (let i = 0; i < calls; i++) await gateway.statusWith(key);
    return inBrief(await receiver.alerts()).map((text) => text.replace("budget.threshold ", ""));
  };
  assert.deepEqual(await spend(3, (await gateway.newTask(boss.key, { budget_usd: cost / 2 })).key), []);
  assert.deepEqual(await spend(6), []);
  assert.deepEqual(await spend(1), ["boss 80"]);
  await gateway.editTables(() => {});
  assert.deepEqual(await spend(6), ["boss 80", "boss 100", "team 80"]);
  await gateway.admin("PATCH", `/admin/keys/${boss.id}`, { budget_usd: 100 });
  assert.deepEqual((await spend(6)).slice(3), ["team 100"]);
  await gateway.admin("PATCH", `/admin/keys/${boss.id}`, { budget_usd: cost, group: null });
  assert.deepEqual((await spend(3)).slice(4), ["boss 80", "boss 100"]);
});

test("a key that spends far faster than usual is reported", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  await gateway.configure({ prices: { "claude-sonnet-5-5": { input: 0, output: 10_000 } } });
  const receiver = await listen(t, gateway);
  await gateway.servedBy();
  await gateway.editTables((tables) =>
    tables.exec("UPDATE keys SET standing = json_set(standing, '$.hourly.hours', 3, '$.hourly.usual', 100000000)"),
  );
  await inParallel(80, 4, () => gateway.servedBy());
  await receiver.received(1);
  const alerts = await receiver.alerts();
  assert.deepEqual([inBrief(alerts), alerts[0].data.usual_usd], [["key.spend_surge tests"], 0.1]);
});

test("a failed delivery is made again with the same id, after kill -9 and with no request to wake the Pool", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy", b: "healthy" });
  const elsewhere = await startReceiver(t);
  const receiver = await listen(t, gateway, {}, (response) =>
    response.writeHead(307, { location: elsewhere.url }).end(),
  );
  await gateway.admin("PATCH", "/admin/accounts/a", { enabled: false });
  await until(async () => (await receiver.view()).last_result?.status === 307, "the first try");
  await gateway.kill();
  const tries = receiver.calls.length;
  receiver.answer = (response) => response.writeHead(204).end();
  await gateway.start();
  await receiver.received(tries + 1, 45_000);
  const alerts = await receiver.alerts();
  assert.deepEqual([alerts.length, alerts.at(-1), elsewhere.calls], [tries + 1, alerts[0], []]);
  assert.equal(new Set(receiver.calls.map(({ headers }) => headers["webhook-id"])).size, 1);
});

test("a webhook that hangs holds up no call and no other webhook, and its queue is bounded", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy", b: "healthy" });
  const [hanging, good] = [await listen(t, gateway, { id: "hanging" }, () => {}), await listen(t, gateway)];
  for (let i = 0; i < 230; i++) {
    await gateway.admin("PATCH", "/admin/accounts/a", { enabled: i % 2 === 1 });
    if (i % 10 === 0) await gateway.servedBy();
  }
  const types = (await good.alerts()).map(({ type }) => type);
  assert.deepEqual(
    types,
    Array.from({ length: 230 }, (_, i) => (i % 2 ? "account.recovered" : "account.disabled")),
  );
  const { pending, dropped } = await hanging.view();
  assert.deepEqual([pending, dropped], [200, 30]);
  await gateway.admin("DELETE", "/admin/webhooks/hanging");
  assert.equal(await gateway.editTables((tables) => tables.prepare("SELECT count(*) AS n FROM deliveries").get().n), 0);
});

test("410 turns a webhook off until a test succeeds", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy", b: "healthy" });
  const receiver = await listen(t, gateway, {}, (response) => response.writeHead(410).end());
  const enable = (enabled) => gateway.admin("PATCH", "/admin/accounts/a", { enabled }).then(receiver.alerts);
  await enable(false);
  await enable(true);
  assert.match((await gateway.cli(["webhooks", "list"])).stdout, /hook .*HTTP 410.*off until a test succeeds/);
  const failed = await gateway.cli(["webhooks", "test", "hook"]);
  assert.deepEqual([failed.code, failed.stdout], [1, "hook: not delivered (HTTP 410)\n"]);
  receiver.answer = (response) => response.end();
  assert.equal((await gateway.cli(["webhooks", "test"])).code, 0);
  assert.deepEqual(inBrief(await enable(false)), [
    "account.disabled a",
    "webhook.test",
    "webhook.test",
    "account.disabled a",
  ]);
});

test("a name stays text in Slack and in Discord", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  const [slack, discord] = await Promise.all(
    ["slack", "discord"].map((format) => listen(t, gateway, { id: format, format })),
  );
  const name = "<!channel> @everyone *x* [a](https://b.example) &lt; `";
  await gateway.statusWith((await gateway.newKey({ name, budget_usd: 1e-9 })).key);
  const [{ text, mrkdwn, blocks }] = await slack.alerts();
  assert.ok(text.includes("&lt;!channel&gt; @everyone *x* [a](https://b.example) &amp;lt; ` has reached 80%"), text);
  assert.deepEqual([mrkdwn, blocks], [false, [{ type: "section", text: { type: "plain_text", text, emoji: false } }]]);
  const [{ content, allowed_mentions }] = await discord.alerts();
  assert.ok(content.includes("\\<!channel\\> \\@everyone \\*x\\* \\[a\\](https\\://b.example) &lt; \\` has"), content);
  assert.deepEqual([allowed_mentions, discord.calls[0].url], [{ parse: [] }, `${PATH}?wait=true`]);
});

test("URLs and secrets are sealed, follow a new master key and a backup, and bad input is named", async (t) => {
  const gateway = await gatewayWith(t);
  const receiver = await startReceiver(t);
  const added = await gateway.cli(["webhooks", "add", "ops", "--event", "pool.exhausted"], {
    input: `${receiver.url}${PATH}\n`,
  });
  const [secret] = added.stdout.match(/whsec_\S+/);
  await gateway.admin("PUT", "/admin/tracing", {
    endpoint: receiver.url,
    headers: { authorization: "a-collector-token" },
  });
  const key = Buffer.alloc(32).toString("base64");
  const { sealed } = (await gateway.admin("POST", "/admin/backup", { key })).body;
  const { TIDEGATE_MASTER_KEY } = newSecrets();
  for (const previous of [gateway.secrets.TIDEGATE_MASTER_KEY, ""]) {
    await gateway.kill();
    await gateway.start({ TIDEGATE_MASTER_KEY, TIDEGATE_PREVIOUS_MASTER_KEY: previous });
    await gateway.admin("POST", "/admin/webhooks/ops/test");
  }
  const other = await gatewayWith(t);
  await other.admin("POST", "/admin/restore", { key, sealed });
  await other.admin("POST", "/admin/webhooks/ops/test");
  assert.deepEqual(
    receiver.calls.map(({ body, headers }) => new Webhook(secret).verify(body, headers).type),
    Array(3).fill("webhook.test"),
  );
  assert.deepEqual((await other.admin("GET", "/admin/tracing")).body.header_names, ["authorization"]);

  const shown = await Promise.all(
    ["webhooks", "tracing", "audit"].map((route) => gateway.admin("GET", `/admin/${route}`)),
  );
  const everything = JSON.stringify(shown) + gateway.log + gateway.storedText();
  assert.deepEqual(
    [PATH, secret.slice(6), "a-collector-token"].filter((text) => everything.includes(text)),
    [],
  );
  for (const [fields, status, field] of [
    [{ id: "ops" }, 409, "id"],
    [{ url: "http://example.invalid/hook" }, 400, "url"],
    [{ format: "teams" }, 400, "format"],
    [{ events: ["account.out"] }, 400, "events"],
  ]) {
    const reply = await gateway.admin("POST", "/admin/webhooks", { id: "new", url: receiver.url, ...fields });
    assert.deepEqual([reply.status, reply.body.error.message.split(":")[0]], [status, field]);
  }
  assert.equal((await gateway.cli(["webhooks", "remove", "ops"])).code, 0);
  assert.equal((await gateway.cli(["webhooks", "test"])).code, 4);
});
