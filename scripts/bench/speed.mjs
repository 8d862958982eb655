// Each gateway's times as ratios to the floor's, side by side. Each run starts the Workers afresh.
import { peakMemory } from "../lib/memory.mjs";
import { body, inTurns, median, rate, timed } from "./load.mjs";
import * as start from "./targets.mjs";
import { translation } from "./translation.mjs";

const RUNS = 3;
const ROUNDS = 300;
const LIMITS = { budget_usd: 1e6, rpm: 1e6 };
const WORKLOADS = {
  "1 kB": body(1),
  "400 kB": body(371),
  // Tidegate's prefix exempts the other workloads' model.
  "400 kB, prefix": body(371, { model: "claude-sonnet-4-6" }),
  "500 events": body(1, { stream: true }),
};

/** @param {{limits?: boolean, bare?: boolean, litellm?: boolean}} also The further targets. */
export async function speed(also) {
  const upstream = await start.upstream();
  const litellm = also.litellm ? [await start.litellm(upstream)] : [];
  /**
   * By target and column, each run's ratio to the floor, and the floor's own value.
   * @type {Record<string, Record<string, number[]>>}
   */
  const results = {};
  for (let run = 1; run <= RUNS; run++) {
    const [floor, tidegate] = [await start.floor(upstream), await start.tidegate(upstream)];
    const workers = [floor, tidegate];
    if (also.limits) workers.push({ ...(await start.tidegate(upstream, { limits: LIMITS })), name: "with limits" });
    if (also.bare) workers.push(await start.bare(upstream, "fetch"), await start.bare(upstream, "RPC"));
    const targets = [...workers, upstream, ...litellm];
    await measure(targets, (column, values) =>
      targets.forEach(({ name }, i) => ((results[name] ??= {})[column] ??= []).push(values[i] / (i ? values[0] : 1))),
    );
    if (run === RUNS) {
      show(results);
      // Apart from the timed runs, because sampling costs time.
      for (const target of [floor, tidegate, ...litellm]) {
        const peak = await peakMemory(target.pid, () => rate(target, WORKLOADS["400 kB"]));
        console.log(`Under 400 kB calls, the process of ${target.name} peaks at ${peak.toFixed(0)} MiB.`);
      }
      await translation(tidegate, WORKLOADS, ROUNDS);
      console.log(`Tidegate metered ${(await tidegate.admin("GET", "usage")).total.requests} calls.`);
    }
    for (const worker of workers) await worker.stop();
  }
}

/** @param {import("./load.mjs").Target[]} targets @param {(column: string, values: number[]) => void} record */
async function measure(targets, record) {
  for (const [name, sent] of Object.entries(WORKLOADS)) {
    const times = await inTurns(
      targets.map((target) => () => timed(target, sent)),
      ROUNDS,
    );
    record(
      name,
      times.map(({ whole }) => whole),
    );
    if (name === "500 events")
      record(
        "first byte",
        times.map(({ firstByte }) => firstByte),
      );
  }
  const rates = [];
  for (const target of targets) rates.push(await rate(target, WORKLOADS["1 kB"]));
  record("calls/s", rates);
}

/** @param {Record<string, Record<string, number[]>>} results */
function show(results) {
  const text = (/** @type {number} */ value) => value.toFixed(value < 100 ? 2 : 0);
  const cell = (/** @type {number[]} */ runs) =>
    `${text(median(runs))} (${text(Math.min(...runs))}-${text(Math.max(...runs))})`;
  const rows = Object.entries(results).map(([name, columns]) => [
    name,
    Object.fromEntries(Object.entries(columns).map(([column, runs]) => [column, cell(runs)])),
  ]);
  console.log(
    `The middle of ${RUNS} runs, with their range. The floor's times are in ms, and the others' are ratios to it:`,
  );
  console.table(Object.fromEntries(rows));
}
