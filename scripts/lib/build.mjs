// Builds the Worker and the CLI.
import { createHash } from "node:crypto";
import { existsSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { IS_PACKED, ROOT, npmBin, run, step } from "./shell.mjs";
import { cargoTool, wasmEnvironment } from "./toolchain.mjs";

export const WORKER_BUILD = join(ROOT, "worker", "build");

function sourceDigest() {
  const sources = ["shared/src", "worker/src"].flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true, encoding: "utf8" })
      .filter((name) => name.includes("."))
      .map((name) => join(folder, name)),
  );
  const manifests = ["Cargo.toml", "Cargo.lock", "shared/Cargo.toml", "worker/Cargo.toml", "scripts/lib/build.mjs"];
  const hash = createHash("sha256");
  for (const file of [...manifests, ...sources.sort()]) hash.update(file).update(readFileSync(join(ROOT, file)));
  return hash.digest("hex");
}

/** Skips the work when no source has changed, since worker-build would run wasm-opt again. */
export async function buildWorker() {
  if (IS_PACKED) return;
  const stamp = join(WORKER_BUILD, ".sources");
  const digest = sourceDigest();
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === digest) return;
  await compileWorker(ROOT, "the Worker");
  writeFileSync(stamp, digest);
}

/** Leaves the result in `worker/build` under `root`. @param {string} root @param {string} what @param {string[]} [flags] */
export async function compileWorker(root, what, flags = []) {
  const env = {
    ...wasmEnvironment(),
    WASM_BINDGEN_BIN: await cargoTool({ crate: "wasm-bindgen-cli", binary: "wasm-bindgen", library: "wasm-bindgen" }),
    WASM_OPT_BIN: npmBin("wasm-opt"),
    ESBUILD_BIN: npmBin("esbuild"),
    // Without this, a client that leaves tears the handler down and its Wasm memory leaks.
    RUN_TO_COMPLETION: "1",
    // Scanning a body is mostly searching, which SIMD makes many times faster.
    CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_RUSTFLAGS: "-C target-feature=+simd128",
  };
  const workerBuild = await cargoTool({ crate: "worker-build", binary: "worker-build", library: "worker", flags: ["--locked"] });
  step(`Building ${what}`);
  await run(workerBuild, ["--release", ...flags], { cwd: join(root, "worker"), env });
}

export async function buildAll() {
  if (IS_PACKED) return;
  await buildWorker();
  step("Building the CLI");
  await run("cargo", ["build", "--release", "--locked", "-p", "tidegate", "--target-dir", "target"]);
}
