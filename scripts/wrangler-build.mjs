// Wrangler's build command. Unlike run.mjs it installs no npm packages, since wrangler is running from them.
import { buildWorker } from "./lib/build.mjs";
import { fail } from "./lib/shell.mjs";

if (process.env.WRANGLER_COMMAND === "dev") {
  // After a command that fails, wrangler would hold every request until the next change.
  await buildWorker("quick").catch((error) => console.error(`${error}. Any earlier build goes on serving.`));
} else {
  await buildWorker().catch(fail);
}
