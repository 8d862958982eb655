// The Worker's size, and how long a new process takes to answer.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { WORKER_BUILD } from "../lib/build.mjs";
import { body, median, timed } from "./load.mjs";
import * as start from "./targets.mjs";

const STARTS = 9;

export async function startup() {
  const files = ["index.js", "index_bg.wasm"].map((name) => readFileSync(join(WORKER_BUILD, name)));
  const megabytes = (/** @type {Buffer[]} */ all) => (Buffer.concat(all).length / 1e6).toFixed(2);
  console.log(
    `The Worker is ${megabytes(files)} MB, and ${megabytes(files.map((file) => gzipSync(file)))} MB in gzip.`,
  );

  const [upstream, sent] = [await start.upstream(), body(1)];
  const targets = [await start.floor(upstream), await start.tidegate(upstream)];
  /** @type {Record<string, number>[][]} */
  const runs = targets.map(() => []);
  for (let round = 0; round < STARTS; round++) {
    for (const [i, target] of targets.entries()) {
      await target.stop();
      const began = performance.now();
      const restarted = { ...target, url: await target.startAgain() };
      const listening = performance.now() - began;
      const [first, second] = [await timed(restarted, sent), await timed(restarted, sent)];
      runs[i].push({ "until it listens": listening, "first call": first.whole, "second call": second.whole });
    }
  }
  /** @param {Record<string, number>[]} all */
  const medians = (all) =>
    Object.fromEntries(Object.keys(all[0]).map((step) => [step, median(all.map((run) => run[step])).toFixed(0)]));
  console.log(`Median milliseconds of ${STARTS} starts:`);
  console.table(Object.fromEntries(targets.map(({ name }, i) => [name, medians(runs[i])])));
}
