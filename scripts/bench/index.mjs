// `npm run bench`.
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { buildWorker } from "../lib/build.mjs";

const flag = /** @type {const} */ ({ type: "boolean", default: false });
const { values } = parseArgs({ options: { litellm: flag, growth: flag, history: flag, memory: flag, tasks: flag } });
await buildWorker();
console.log(`${cpus().length} cores of ${cpus()[0].model}, Node ${process.version}`);
if (values.growth) await (await import("./growth.mjs")).growth();
if (values.history) await (await import("./history.mjs")).history();
if (values.memory) await (await import("./memory.mjs")).memory();
if (values.tasks) await (await import("./tasks.mjs")).tasks();
if (!values.growth && !values.history && !values.memory && !values.tasks)
  await (await import("./speed.mjs")).speed(values.litellm);
// The servers that it started would keep it running.
process.exit(0);
