// Runs the project's long-lived commands.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { ROOT } from "../../scripts/lib/shell.mjs";
import { scratch } from "./environment.mjs";
import { until } from "./gateway.mjs";

export const SERVING = /serving (http:\/\/127\.0\.0\.1:\d+)/;

/** Runs a command, in a process group of its own, until it prints `ready`. */
export async function running(t, [command, ...args], { cwd = ROOT, env, ready, timeout = 300_000 }) {
  const child = spawn(command, args, {
    cwd,
    env: { ...process.env, npm_config_update_notifier: "false", ...env },
    detached: true,
  });
  const closed = once(child, "close");
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  const stop = () => (isRunning() && process.kill(-child.pid, "SIGINT"), closed);
  t.after(stop);
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  await until(() => ready.test(output) || !isRunning(), `${command} ${args}`, timeout);
  assert.match(output, ready);
  const exported = Object.fromEntries(
    [...output.matchAll(/export (ANTHROPIC_\w+)=(\S+)/g)].map(([, name, value]) => [name, value]),
  );
  return { child, closed, output, exported, stop, url: output.match(SERVING)?.[1] };
}

export const npmRun = (t, script, { data = scratch(), ...options }) =>
  running(t, ["npm", "run", script, "--", "--port", "0", "--data", data], options);
