// The previous release's Worker, which the tests run beside today's. It is built from git, once for each user.
import { cpSync, existsSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { compileWorker } from "./wasm.mjs";
import { CACHE, ROOT, run } from "./shell.mjs";

const PREVIOUS_RELEASE = "ca4b0448926aab3905c1286090c2c23e3b6954cf";
export const PREVIOUS_BUILD = join(CACHE, `worker-${PREVIOUS_RELEASE.slice(0, 7)}`);

export async function buildPreviousRelease() {
  if (existsSync(PREVIOUS_BUILD)) return;
  const sources = join(ROOT, "target", "previous-release");
  rmSync(sources, { recursive: true, force: true });
  mkdirSync(sources, { recursive: true });
  await run("git", ["archive", "--output", join(sources, "sources.tar"), PREVIOUS_RELEASE]).catch(() => {
    throw new Error(`the tests need the commit ${PREVIOUS_RELEASE}; in a shallow clone, run \`git fetch --unshallow\``);
  });
  await run("tar", ["-xf", "sources.tar"], { cwd: sources });
  await compileWorker(sources, "the previous release's Worker", ["--no-opt"], { RUN_TO_COMPLETION: "1" });
  cpSync(join(sources, "worker", "build"), `${PREVIOUS_BUILD}.new`, { recursive: true });
  renameSync(`${PREVIOUS_BUILD}.new`, PREVIOUS_BUILD);
  rmSync(sources, { recursive: true });
}
