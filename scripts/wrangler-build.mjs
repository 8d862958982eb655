// Wrangler's build command. Unlike run.mjs it installs no npm packages, since wrangler is running from them.
import { buildWorker } from "./lib/build.mjs";
import { fail } from "./lib/shell.mjs";

await buildWorker(process.env.WRANGLER_COMMAND === "dev" ? "quick" : "release").catch(fail);
