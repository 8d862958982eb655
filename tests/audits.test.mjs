// Batches whose results no client reads.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { ask, gatewayWith, until } from "./support/gateway.mjs";
import { sendJson } from "./upstream/anthropic.mjs";

async function withBatch(t, behaviour = "healthy") {
  const gateway = await gatewayWith(t, { a: behaviour });
  const { key, id: keyId } = await gateway.newKey({ budget_usd: 5 });
  const { batches } = gateway.sdk({ apiKey: key }).messages;
  const { id } = await batches.create({ requests: ["a", "b"].map((custom_id) => ({ custom_id, params: ask() })) });
  const workspace = gateway.upstream.workspaceOf(gateway.upstreamKeys.a);
  const assertRecorded = async () => {
    const { rows } = await gateway.usage();
    assert.deepEqual(
      rows.map((row) => [row.key_id, row.batch, row.requests, row.input_tokens, row.output_tokens]),
      [[keyId, true, 2, workspace.ledger.input_tokens, 30]],
    );
    return rows[0];
  };
  const recorded = () =>
    until(async () => (await gateway.usage()).total.requests, "the audit", 40_000).then(assertRecorded);
  return { gateway, keyId, batches, id, workspace, recorded };
}

describe("a batch that is never read", { concurrency: 4 }, () => {
  test("is recorded once it has ended, its budget is corrected, and reading it later changes nothing", async (t) => {
    const { gateway, keyId, batches, id, workspace, recorded } = await withBatch(t);
    await until(() => gateway.attempts.length === 2, "a look at the running batch", 30_000);
    workspace.endBatches();
    await recorded();
    await Array.fromAsync(await batches.results(id));
    const { cost_usd } = await recorded();
    assert.equal(
      (await gateway.admin("GET", "/admin/keys")).body.keys.find((key) => key.id === keyId).spent_usd,
      cost_usd,
    );
  });

  test("is recorded though its key is revoked, the Pool is killed, and the first download is cut", async (t) => {
    let downloads = 0;
    const cutsFirst = (response, { url }) =>
      url.endsWith("/results") && !downloads++ ? response.writeHead(200).write("{", () => response.destroy()) : "pass";
    const { gateway, keyId, workspace, recorded } = await withBatch(t, cutsFirst);
    await gateway.admin("DELETE", `/admin/keys/${keyId}`);
    await gateway.kill();
    workspace.endBatches();
    await gateway.start();
    await recorded();
    assert.equal(downloads, 2);
  });

  test("is recorded before it is deleted, and is not deleted while its results cannot be had", async (t) => {
    let isDown = true;
    const fails = (response, { url }) => (isDown && url.endsWith("/results") ? sendJson(response, 500, {}) : "pass");
    const { batches, id, workspace, recorded } = await withBatch(t, fails);
    await assert.rejects(batches.delete(id), { status: 400 });
    workspace.endBatches();
    await assert.rejects(batches.delete(id), { status: 503 });
    isDown = false;
    await batches.delete(id);
    await recorded();
  });
});
