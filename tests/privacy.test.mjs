import assert from "node:assert/strict";
import { test } from "node:test";
import { MODEL, ask, gatewayWith, until } from "./support/gateway.mjs";
import { spansIn, startReceiver } from "./support/receiver.mjs";
import { anthropic, aws, azure, google } from "./support/refusals.mjs";
import { DELTA, START, open } from "./support/streams.mjs";
import { event } from "./upstream/messages.mjs";

const MARKER = "zebra_marker_4711";

/** Each puts the prompt wherever an error has room for text. */
const ECHOES = [
  anthropic(400, "invalid_request_error", `messages.0.content.${MARKER}: Extra inputs are not permitted`),
  anthropic(400, "invalid_request_error", `${MARKER}: prompt is too long`),
  anthropic(400, MARKER, MARKER, MARKER),
  anthropic(403, "permission_error", MARKER),
  anthropic(404, "not_found_error", `model: ${MARKER}`),
  anthropic(429, "rate_limit_error", MARKER, MARKER, { "retry-after": "1" }),
  anthropic(500, "api_error", MARKER),
  google(400, MARKER, MARKER),
  azure(403, MARKER, MARKER),
  aws(400, MARKER, MARKER),
  (response) => response.writeHead(502).end(MARKER),
  (response) => open(response).end(START + DELTA + event("error", { error: { type: MARKER, message: MARKER } })),
  anthropic(400, "invalid_request_error", `Your credit balance is too low for ${MARKER}`),
  anthropic(402, "billing_error", MARKER),
  anthropic(401, "authentication_error", MARKER),
];

test("a marker in a prompt that an upstream's error echoes is in no history, log, span, alert or stored file", async (t) => {
  const gateway = await gatewayWith(t);
  const [collector, webhook] = [await startReceiver(t), await startReceiver(t)];
  await gateway.admin("PUT", "/admin/tracing", { endpoint: collector.url });
  await gateway.add("webhooks", { id: "hook", url: webhook.url });
  const prompt = [{ role: "user", content: MARKER }];
  let [calls, echoed] = [0, 0];
  async function call(body, path) {
    const reply = await gateway.call(body, { path });
    echoed += (await reply.text()).includes(MARKER);
    calls += (await gateway.recordOf(reply)).failed;
  }
  let echo;
  for (const provider of ["anthropic", "bedrock", "vertex", "foundry"]) {
    await gateway.addOn(provider, provider, (response, { body }) => (body.includes(MARKER) ? echo(response) : "pass"));
    for (echo of ECHOES) {
      await call(ask({ messages: prompt, stream: echo === ECHOES[11] }));
      await gateway.admin("PATCH", `/admin/accounts/${provider}`, { enabled: true });
    }
    await gateway.admin("PATCH", `/admin/accounts/${provider}`, { enabled: false });
  }
  // Tidegate's own refusals can quote a body too.
  await call(`{"model":"${MODEL}","messages":[${MARKER}]}`);
  await call({ model: MODEL, messages: [{ role: MARKER, content: MARKER }], [MARKER]: 1 }, "/v1/chat/completions");
  await call({ model: MODEL, input: [{ type: MARKER }], tools: [{ type: MARKER }] }, "/v1/responses");

  assert.deepEqual([calls, echoed > 30], [4 * ECHOES.length + 3, true]);
  await until(() => spansIn(collector.calls).filter(({ kind }) => kind === 2).length === calls, "the spans");
  await webhook.received(8);
  const routes = ["requests?limit=1000", "overview", "audit", "usage", "accounts"];
  const places = {
    api: JSON.stringify(await Promise.all(routes.map((route) => gateway.admin("GET", `/admin/${route}`)))),
    spans: JSON.stringify(collector.calls),
    alerts: JSON.stringify(webhook.calls),
    log: gateway.log,
    files: gateway.storedText(),
  };
  assert.ok(places.files.includes("tgreq_") && places.log.includes("tgreq_"));
  const leaks = Object.entries(places).flatMap(
    ([place, text]) => text.match(new RegExp(`.{0,80}${MARKER}`))?.map((near) => `${place}: ${near}`) ?? [],
  );
  assert.deepEqual(leaks, []);
});
