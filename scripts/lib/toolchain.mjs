// Finds or installs the tools that the build and the tests need.
import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { CACHE, ROOT, run, step } from "./shell.mjs";
import { digestOf } from "./stamps.mjs";

export const BINDGEN_SOURCES = ["scripts/bindgen/Cargo.lock", "scripts/bindgen/src"];
export const WASM = "wasm32-unknown-unknown";
const UNPACK_DEBIAN = join(ROOT, "scripts", "wasm-from-debian.sh");

/**
 * @param {string} root Of the sources. Cargo cannot tell two checkouts apart, so they must not share its cache.
 * @returns {Promise<NodeJS.ProcessEnv>} What the wasm build adds to the environment.
 */
export async function wasmEnvironment(root) {
  // A folder of its own, since the compiler may differ from the native one.
  const target = { CARGO_TARGET_DIR: join(root, "target", "wasm") };
  const libraries = spawnSync("rustc", ["--target", WASM, "--print", "target-libdir"], { encoding: "utf8" });
  if (libraries.error) throw new Error("Rust is not installed; see https://rustup.rs");
  if (existsSync(libraries.stdout.trim())) return target;

  const debian = join(CACHE, "rust-wasm");
  if (!existsSync(join(debian, "ready"))) {
    const add = async () => spawnSync("rustup", ["target", "add", WASM], { stdio: "inherit", timeout: 300_000 });
    if ((await step(`Asking rustup for the ${WASM} target`, add)).status === 0) return target;
    if (!existsSync("/etc/debian_version")) throw new Error(`install Rust's ${WASM} target, then try again`);
    const unpack = async () => execFileSync(UNPACK_DEBIAN, [debian], { stdio: ["ignore", "ignore", "inherit"] });
    await step("Unpacking Debian's compiler, since rustup could not add it", unpack);
  }
  const script = 'set -e; exports=$("$0" "$1"); eval "$exports"; exec "$2" -p "JSON.stringify(process.env)"';
  const args = ["-c", script, UNPACK_DEBIAN, debian, process.execPath];
  return {
    ...JSON.parse(execFileSync("bash", args, { encoding: "utf8", stdio: ["ignore", "pipe", "inherit"] })),
    ...target,
  };
}

/**
 * @param {string} binary
 * @param {string} version
 * @param {string[]} source What tells `cargo install` where to find it.
 */
async function cargoTool(binary, version, source) {
  const root = join(CACHE, `${binary}-${version}`);
  const path = join(root, "bin", binary);
  if (existsSync(path)) return path;
  const args = ["install", "--debug", "--locked", ...source, "--bin", binary, "--root", root];
  // Nobody debugs or recompiles a tool. The tools share the dependencies that they have in common.
  const env = {
    CARGO_PROFILE_DEV_DEBUG: "false",
    CARGO_PROFILE_DEV_DEBUG_ASSERTIONS: "false",
    CARGO_INCREMENTAL: "0",
    // Or cargo tells the user to put it there.
    PATH: process.env.PATH + delimiter + dirname(path),
    CARGO_TARGET_DIR: join(ROOT, "target", "tools"),
  };
  await step(`Installing ${binary} (once)`, () => run("cargo", args, { env }));
  return path;
}

export function bindgen() {
  const version = digestOf(BINDGEN_SOURCES).slice(0, 12);
  return cargoTool("tidegate-bindgen", version, ["--path", "scripts/bindgen"]);
}

/** At the version of the `worker` crate, which it has to match. */
export function workerBuild() {
  const version = readFileSync(join(ROOT, "Cargo.lock"), "utf8").match(/name = "worker"\s+version = "(.+?)"/)?.[1];
  return cargoTool("worker-build", `${version}`, [`worker-build@${version}`]);
}

/**
 * @param {string} name
 * @param {string} lock The file that says what is installed.
 * @param {(folder: string) => Promise<unknown>} install
 * @returns {Promise<string>} The folder that has it.
 */
async function installedOnce(name, lock, install) {
  const folder = join(CACHE, `${name}-${digestOf([lock]).slice(0, 12)}`);
  if (!existsSync(join(folder, "ready"))) {
    await install(folder);
    writeFileSync(join(folder, "ready"), "");
  }
  return folder;
}

/** @returns {Promise<string>} The Codex CLI. */
export async function codex() {
  const manifest = join(ROOT, "tests", "clients", "codex");
  const installed = await installedOnce("codex", join(manifest, "package-lock.json"), (folder) =>
    step("Installing Codex", () => {
      cpSync(manifest, folder, { recursive: true });
      return run("npm", ["ci", "--no-audit", "--no-fund", "--loglevel=error"], { cwd: folder });
    }),
  );
  return join(installed, "node_modules", ".bin", "codex");
}

/** The Python SDKs, botocore and the linters. */
export const pythonTools = () => pythonEnvironment(join(ROOT, "tests", "requirements.txt"));

/** @param {string} requirements @returns {Promise<string>} The `bin` folder of a virtual environment that has them. */
export async function pythonEnvironment(requirements) {
  const installed = await installedOnce("python", requirements, (folder) =>
    step(`Installing the Python packages of ${requirements}`, async () => {
      await run("python3", ["-m", "venv", folder]);
      await run(join(folder, "bin", "pip"), ["install", "--quiet", "-r", requirements]);
    }),
  );
  return join(installed, "bin");
}
