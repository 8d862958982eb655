// Builds the Worker and the CLI.
import { copyFileSync, existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { CLI, IS_PACKED, ROOT, npmBin, run, step } from "./shell.mjs";
import { digestOf, readStamp } from "./stamps.mjs";
import { bindgen, wasmEnvironment, workerBuild } from "./toolchain.mjs";

/**
 * @typedef {"release" | "quick"} Profile Cargo's. Both leave their result in the same place.
 * @typedef {{file: string, sources: string[]}} Product
 */

export const WORKER_BUILD = join(ROOT, "worker", "build");
const COMMON_SOURCES = ["Cargo.toml", "Cargo.lock", "shared/Cargo.toml", "shared/src", "scripts/lib/build.mjs"];
/** @type {Product} */
const WORKER = {
  file: join(WORKER_BUILD, "index_bg.wasm"),
  sources: [...COMMON_SOURCES, "worker/Cargo.toml", "worker/src"],
};
/** @type {Product} */
const ADMIN_CLI = { file: CLI, sources: [...COMMON_SOURCES, "admin-cli/Cargo.toml", "admin-cli/src"] };

/** @param {Product} product */
const stampOf = ({ file }) => join(dirname(file), ".sources");

/** A release build stands in for a quick one, never the other way. @param {Product} product @param {Profile} profile */
function isCurrent(product, profile) {
  const [digest, builtAs] = readStamp(stampOf(product))?.split(" ") ?? [];
  return existsSync(product.file) && digest === digestOf(product.sources) && [profile, "release"].includes(builtAs);
}

/** @param {Product} product @param {Profile} profile @param {() => Promise<unknown>} compile */
async function build(product, profile, compile) {
  const digest = digestOf(product.sources);
  // A build that is interrupted must not pass for the one before it.
  rmSync(stampOf(product), { force: true });
  await compile();
  writeFileSync(stampOf(product), `${digest} ${profile}`);
}

/** @param {string} what @param {Profile} profile */
const building = (what, profile) => `Building ${what}${profile === "quick" ? ", unoptimised" : ""}`;

/** @param {Profile} [profile] */
export async function buildWorker(profile = "release") {
  if (IS_PACKED || isCurrent(WORKER, profile)) return;
  const flags = profile === "quick" ? ["--profile", "quick", "--no-opt"] : ["--release"];
  await build(WORKER, profile, () => compileWorker(ROOT, building("the Worker", profile), flags));
}

/**
 * Leaves the result in `worker/build` under `root`.
 * @param {string} root
 * @param {string} title
 * @param {string[]} flags For worker-build.
 */
export async function compileWorker(root, title, flags) {
  const env = {
    ...(await wasmEnvironment(root)),
    WASM_BINDGEN_BIN: await bindgen(),
    WASM_OPT_BIN: npmBin("wasm-opt"),
    ESBUILD_BIN: npmBin("esbuild"),
    // Without this, a client that leaves tears the handler down and its Wasm memory leaks.
    RUN_TO_COMPLETION: "1",
    // Scanning a body is mostly searching, which SIMD makes many times faster.
    CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_RUSTFLAGS: "-C target-feature=+simd128",
  };
  const command = await workerBuild();
  await step(title, () => run(command, flags, { cwd: join(root, "worker"), env }));
}

export const hasCurrentCli = () => isCurrent(ADMIN_CLI, "quick");

/** @param {Profile} [profile] */
export async function buildCli(profile = "release") {
  await build(ADMIN_CLI, profile, async () => {
    const args = ["build", "--profile", profile, "--locked", "-p", "tidegate", "--target-dir", "target"];
    await step(building("the CLI", profile), () => run("cargo", args));
    if (profile === "release") return;
    // By renaming, since the file there may be running, or be a link into cargo's cache.
    mkdirSync(dirname(CLI), { recursive: true });
    copyFileSync(join(ROOT, "target", profile, "tidegate"), `${CLI}.new`);
    renameSync(`${CLI}.new`, CLI);
  });
}

export async function buildAll() {
  if (IS_PACKED) return;
  await buildWorker();
  await buildCli();
}
