// `npm run fuzz`: each cargo-fuzz target for a while.
import { cpSync, existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { CACHE, ROOT, run, step } from "./shell.mjs";

/** @param {string[]} args */
export async function fuzz(args) {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: { secs: { type: "string", default: "30" } },
  });
  const root = join(CACHE, "cargo-fuzz");
  if (!existsSync(join(root, "bin")))
    await run("cargo", ["install", "--debug", "--locked", "cargo-fuzz", "--root", root]);
  const all = readdirSync(join(ROOT, "fuzz", "fuzz_targets")).map((file) => file.replace(".rs", ""));
  for (const target of positionals.length ? positionals : all) {
    // The fuzzer would not find its way into a long format by itself.
    const seeds = join(ROOT, "fuzz", "seeds", target);
    if (existsSync(seeds)) cpSync(seeds, join(ROOT, "fuzz", "corpus", target), { recursive: true });
    // The core has no unsafe code, so no sanitizer is needed, and stable Rust will do.
    const limits = [
      `-max_total_time=${values.secs}`,
      "-timeout=5",
      "-dict=fuzz/words.dict",
      "-verbosity=0",
      "-print_final_stats=1",
    ];
    const command = ["fuzz", "run", "--sanitizer", "none", target, "--", ...limits];
    await step(`Fuzzing ${target}`, () => run(join(root, "bin", "cargo-fuzz"), command));
  }
}
