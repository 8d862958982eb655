// `npm test` and `npm run lint`.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { buildAll } from "./build.mjs";
import { buildPreviousRelease } from "./release.mjs";
import { ROOT, npmBin, run, step } from "./shell.mjs";
import { pythonTools } from "./toolchain.mjs";

export async function test() {
  await buildAll();
  await buildPreviousRelease();
  await pythonTools();
  step("Testing the core and the CLI's library");
  await run("cargo", ["test", "--release", "--locked", "-p", "tidegate-core", "-p", "tidegate"]);
  step("Testing the built Worker in workerd");
  const files = readdirSync(join(ROOT, "tests")).filter((name) => name.endsWith(".test.mjs"));
  const flags = ["--test", "--test-concurrency=1", "--test-timeout=1200000", "--test-reporter=spec"];
  await run(npmBin("node"), [...flags, ...files], { cwd: join(ROOT, "tests") });
}

export async function lint() {
  const python = await pythonTools();
  step("Linting Rust");
  await run("cargo", ["fmt", "--all", "--check"]);
  await run("cargo", ["clippy", "--locked", "--workspace", "--all-targets", "--", "-D", "warnings"]);
  await run("cargo", ["fmt", "--manifest-path", "fuzz/Cargo.toml", "--check"]);
  await run("cargo", ["clippy", "--locked", "--manifest-path", "fuzz/Cargo.toml", "--target-dir", "target", "--", "-D", "warnings"]);
  step("Building the core without std");
  await run("cargo", ["build", "--locked", "-p", "tidegate-core", "--example", "no_std", "--features", "no-std-check"]);
  step("Linting scripts");
  await run(npmBin("eslint"), ["--max-warnings=0", "."]);
  await run(npmBin("tsc"), ["--checkJs", "-p", "."]);
  await run(join(python, "ruff"), ["check", "tests"]);
  await run(join(python, "shellcheck"), [".ci/run", "scripts/wasm-from-debian.sh"]);
}
