// The CLI, and the profile under which it signs in to a gateway.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { CLI } from "./shell.mjs";

const NOT_SIGNED_IN = 3;

/** The one built here, else an installed one. */
export const cliPath = () =>
  existsSync(CLI) ? CLI : spawnSync("tidegate", ["--version"]).status === 0 ? "tidegate" : undefined;

/**
 * `default`, unless that would sign the operator out of another gateway.
 * @param {string} url
 * @param {string} otherwise
 */
export function profileFor(url, otherwise) {
  const env = { ...process.env, TIDEGATE_URL: "", TIDEGATE_ADMIN_TOKEN: "" };
  const { status, stdout } = spawnSync(cliPath() ?? CLI, ["--json", "whoami", "--offline"], { env, encoding: "utf8" });
  return named(status === NOT_SIGNED_IN || (status === 0 && JSON.parse(stdout).url === url) ? "default" : otherwise);
}

/** @param {string} profile */
export const named = (profile) => ({
  profile,
  command: profile === "default" ? "tidegate" : `tidegate --profile ${profile}`,
});
