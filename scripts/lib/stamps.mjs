// Tells whether something that was made from files is still current.
import { createHash } from "node:crypto";
import { existsSync, readFileSync, readdirSync, statSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { ROOT } from "./shell.mjs";

/** @param {string} path @returns {string[]} Without the hidden files that editors leave. */
function filesIn(path) {
  if (!statSync(path).isDirectory()) return [path];
  const names = readdirSync(path).filter((name) => !name.startsWith("."));
  return names.sort().flatMap((name) => filesIn(join(path, name)));
}

/** It is the same in every clone. @param {string[]} paths Files and folders. */
export function digestOf(paths) {
  const hash = createHash("sha256");
  for (const path of paths.map((given) => resolve(ROOT, given))) {
    for (const file of filesIn(path)) hash.update(relative(path, file)).update(readFileSync(file));
  }
  return hash.digest("hex");
}

/** @param {string} file */
export const readStamp = (file) => (existsSync(file) ? readFileSync(file, "utf8") : undefined);
