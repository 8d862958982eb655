// Each gateway's times as ratios to the floor's, in one run.
import { peakMemory } from "../lib/memory.mjs";
import { body, inTurns, rate, timed } from "./load.mjs";
import * as start from "./targets.mjs";
import { translation } from "./translation.mjs";

const ROUNDS = 300;
const WORKLOADS = {
  "1 kB": body(1),
  "400 kB": body(371),
  // Tidegate's prefix exempts the other workloads' model.
  "400 kB, prefix": body(371, { model: "claude-sonnet-4-6" }),
  "500 events": body(1, { stream: true }),
};

/** @param {boolean} withLitellm */
export async function speed(withLitellm) {
  const upstream = await start.upstream();
  const tidegate = await start.tidegate(upstream);
  const budgeted = {
    ...(await start.tidegate(upstream, { limits: { budget_usd: 1e6, rpm: 1e6 } })),
    name: "with limits",
  };
  const targets = [
    upstream,
    await start.floor(upstream),
    tidegate,
    budgeted,
    ...(withLitellm ? [await start.litellm(upstream)] : []),
  ];
  /** @type {Record<string, Record<string, string>>} */
  const table = Object.fromEntries(targets.map(({ name }) => [name, {}]));
  /** @param {string} column @param {number[]} values @param {number} digits */
  const record = (column, values, digits) =>
    targets.forEach(
      ({ name }, i) => (table[name][column] = `${values[i].toFixed(digits)} (${(values[i] / values[1]).toFixed(2)})`),
    );

  for (const [name, sent] of Object.entries(WORKLOADS)) {
    const times = await inTurns(
      targets.map((target) => () => timed(target, sent)),
      ROUNDS,
    );
    record(
      name,
      times.map(({ whole }) => whole),
      2,
    );
    if (name === "500 events")
      record(
        "first byte",
        times.map(({ firstByte }) => firstByte),
        2,
      );
  }
  const rates = [];
  for (const target of targets) rates.push(await rate(target, WORKLOADS["1 kB"]));
  record("calls/s", rates, 0);
  // Apart from the timed runs, because sampling costs time.
  for (const target of targets.slice(1)) {
    table[target.name]["peak MiB"] = (await peakMemory(target.pid, () => rate(target, WORKLOADS["400 kB"]))).toFixed(0);
  }
  console.log("Median milliseconds, and in brackets the ratio to the floor:");
  console.table(table);
  await translation(tidegate, WORKLOADS, ROUNDS);
  console.log(`Tidegate metered ${(await tidegate.admin("GET", "usage")).total.requests} calls.`);
}
