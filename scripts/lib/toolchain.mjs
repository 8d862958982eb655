// Finds or installs the tools that the build and the tests need.
import { execFileSync, spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { CACHE, ROOT, run, step } from "./shell.mjs";

export const WASM = "wasm32-unknown-unknown";

/** @returns {NodeJS.ProcessEnv} What the wasm build adds to the environment. */
export function wasmEnvironment() {
  // A folder of its own, since the compiler may differ from the native one.
  const target = { CARGO_TARGET_DIR: join(ROOT, "target", "wasm") };
  const libraries = spawnSync("rustc", ["--target", WASM, "--print", "target-libdir"], { encoding: "utf8" });
  if (libraries.error) throw new Error("Rust is not installed; see https://rustup.rs");
  if (existsSync(libraries.stdout.trim())) return target;

  const debian = join(CACHE, "rust-wasm");
  if (!existsSync(join(debian, "ready"))) {
    step(`Adding the ${WASM} target`);
    if (spawnSync("rustup", ["target", "add", WASM], { stdio: "inherit", timeout: 300_000 }).status === 0) return target;
    if (!existsSync("/etc/debian_version")) throw new Error(`install Rust's ${WASM} target, then try again`);
    step("rustup could not add it; unpacking Debian's compiler instead");
  }
  const script = 'set -e; exports=$("$0" "$1"); eval "$exports"; exec "$2" -p "JSON.stringify(process.env)"';
  const args = ["-c", script, join(ROOT, "scripts", "wasm-from-debian.sh"), debian, process.execPath];
  return { ...JSON.parse(execFileSync("bash", args, { encoding: "utf8", stdio: ["ignore", "pipe", "inherit"] })), ...target };
}

/**
 * Installs a tool at the version that Cargo.lock gives its library, which it has to match.
 * @param {{crate: string, binary: string, library: string, flags?: string[]}} tool
 */
export async function cargoTool({ crate, binary, library, flags = [] }) {
  const version = readFileSync(join(ROOT, "Cargo.lock"), "utf8").match(new RegExp(`name = "${library}"\\s+version = "(.+?)"`))?.[1];
  const root = join(CACHE, `${crate}-${version}`);
  const path = join(root, "bin", binary);
  if (!existsSync(path)) {
    step(`Installing ${crate} ${version} (once, about two minutes)`);
    await run("cargo", ["install", "--debug", ...flags, `${crate}@${version}`, "--bin", binary, "--root", root]);
  }
  return path;
}

/** The Python SDK, botocore and the linters. */
export const pythonTools = () => pythonEnvironment(join(ROOT, "tests", "requirements.txt"));

/** @param {string} requirements @returns {Promise<string>} The `bin` folder of a virtual environment that has them. */
export async function pythonEnvironment(requirements) {
  const folder = join(CACHE, `python-${createHash("sha256").update(readFileSync(requirements)).digest("hex").slice(0, 12)}`);
  if (!existsSync(join(folder, "ready"))) {
    step(`Installing the Python packages of ${requirements}`);
    await run("python3", ["-m", "venv", folder]);
    await run(join(folder, "bin", "pip"), ["install", "--quiet", "-r", requirements]);
    writeFileSync(join(folder, "ready"), "");
  }
  return join(folder, "bin");
}
