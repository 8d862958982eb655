// How much memory a process holds.
import { execFileSync } from "node:child_process";

/** @param {number | undefined} pid @returns {number} Resident MiB. */
export const memoryOf = (pid) =>
  Number(execFileSync("ps", ["-o", "rss=", "-p", String(pid)], { encoding: "utf8" })) / 1024;

/**
 * The most that the process held while `work` ran.
 * @param {number | undefined} pid
 * @param {() => Promise<unknown>} work
 */
export async function peakMemory(pid, work) {
  let peak = memoryOf(pid);
  const sampler = setInterval(() => (peak = Math.max(peak, memoryOf(pid))), 50);
  await work().finally(() => clearInterval(sampler));
  return Math.max(peak, memoryOf(pid));
}
