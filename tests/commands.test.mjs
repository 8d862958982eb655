// The npm commands, as the README describes them.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { CLI, ROOT } from "../scripts/lib/shell.mjs";
import { scratch } from "./support/environment.mjs";
import { execute, newSecrets, until } from "./support/gateway.mjs";
import { startUpstream } from "./upstream/anthropic.mjs";
import { REPLY } from "./upstream/messages.mjs";

/** Runs an npm script, in a process group of its own, until it prints `ready`. */
async function npmRun(t, script, { data = scratch(), env, ready }) {
  const args = ["run", script, "--", "--port", "0", "--data", data];
  const child = spawn("npm", args, { cwd: ROOT, env: { ...process.env, npm_config_update_notifier: "false", ...env }, detached: true });
  const closed = once(child, "close");
  const running = () => child.exitCode === null && child.signalCode === null;
  const stop = () => (running() && process.kill(-child.pid, "SIGINT"), closed);
  t.after(stop);
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  await until(() => ready.test(output) || !running(), `npm run ${script}`, 150_000);
  assert.match(output, ready);
  const exported = Object.fromEntries([...output.matchAll(/export (ANTHROPIC_\w+)=(\S+)/g)].map(([, name, value]) => [name, value]));
  return { output, exported, stop };
}

test("the README's first screen works, and a second start keeps the key and the account", async (t) => {
  const upstream = await startUpstream();
  t.after(upstream.close);
  const options = { data: scratch(), env: { TIDEGATE_CONFIG_DIR: scratch() }, ready: /tidegate .*test-call/ };
  const first = await npmRun(t, "start", options);
  const blocks = [...readFileSync(join(ROOT, "README.md"), "utf8").matchAll(/```sh\n([^]*?)```/g)].map(([, block]) => block);
  const follow = (script, { exported }, input) => execute("bash", ["-ec", `cd "${ROOT}"\n${script}`], { env: { ...options.env, ...exported }, input });

  // The one change to the README's commands: the account points at the simulated upstream.
  const add = blocks.find((block) => block.includes("accounts add")).replace("accounts add", `$& --base-url ${upstream.url}`);
  const added = await follow(add, first, upstream.issueKey("healthy"));
  assert.ok(added.stdout.includes(REPLY), added.stdout + added.stderr);
  await first.stop();

  const second = await npmRun(t, "start", options);
  assert.equal(second.exported.ANTHROPIC_API_KEY, first.exported.ANTHROPIC_API_KEY);
  assert.ok(second.output.includes(dirname(CLI)));
  assert.match((await follow(blocks.find((block) => block.includes("curl")), second)).stdout, /message_start[^]*text_delta[^]*message_stop/);
});

test("npm run demo is labelled as simulated, and fails over to its healthy account", async (t) => {
  const env = { TIDEGATE_CONFIG_DIR: scratch() };
  const { output } = await npmRun(t, "demo", { env, ready: /--profile demo test-call/ });
  assert.match(output, /SIMULATED/);
  assert.match((await execute(CLI, ["--profile", "demo", "test-call"], { env })).stdout, /Served by account simulated-healthy/);
});

test("npm run serve listens on loopback with its state in the data folder, and needs a master key", async (t) => {
  const data = scratch();
  const ready = /serving (http:\/\/127\.0\.0\.1:\d+)/;
  const { output } = await npmRun(t, "serve", { data, env: newSecrets(), ready });
  assert.equal((await (await fetch(`${output.match(ready)[1]}/health`)).json()).mode, "pool");
  assert.ok(readdirSync(join(data, "pool"), { recursive: true }).some((name) => name.endsWith(".sqlite")));
  await npmRun(t, "serve", { ready: /error: set TIDEGATE_MASTER_KEY/ });
});
