// The calls and the rows that each request costs the Pool.
import { setTimeout as sleep } from "node:timers/promises";
import { body, inParallel, timed } from "./load.mjs";
import * as start from "./targets.mjs";

const SETTLED_MS = 300;
const LOADS = {
  "now and then": { calls: 20, connections: 1, pauseMs: SETTLED_MS },
  "1 connection": { calls: 2000, connections: 1, pauseMs: 0 },
  "64 connections": { calls: 10_000, connections: 64, pauseMs: 0 },
};
const KEYS = { "no limits": {}, budget: { budget_usd: 1e6, rpm: 1e6 }, max_concurrent: { max_concurrent: 1000 } };

export async function pool() {
  const [upstream, sent] = [await start.upstream(), body(1)];
  /** @type {Record<string, Record<string, string>>} */
  const table = {};
  for (const [key, limits] of Object.entries(KEYS)) {
    const gateway = await start.tidegate(upstream, { limits, counted: true });
    const counts = () => sleep(SETTLED_MS).then(() => gateway.admin("GET", "../counts"));
    await timed(gateway, sent);
    for (const [load, { calls, connections, pauseMs }] of Object.entries(LOADS)) {
      const before = await counts();
      await inParallel(calls, connections, async () => (await timed(gateway, sent)) && pauseMs && sleep(pauseMs));
      const after = await counts();
      const each = (/** @type {string} */ what) => ((after[what] - before[what]) / calls).toFixed(2);
      (table[key] ??= {})[load] = `${each("calls")} calls, ${each("rows")} rows`;
    }
  }
  console.log("For each request:");
  console.table(table);
}
