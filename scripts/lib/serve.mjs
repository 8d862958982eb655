// `npm run serve`: the built Worker on workerd itself.
import { spawn } from "node:child_process";
import { chmodSync, existsSync, mkdirSync } from "node:fs";
import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { parseArgs } from "node:util";
import { buildWorker, refuseQuickWorker } from "./build.mjs";
import { ROOT, parsePort, supervise } from "./shell.mjs";

const FOLDERS = ["pool", "kv"];

/**
 * @param {{host: string, port: number, data: string, env: NodeJS.ProcessEnv, output: "inherit" | "pipe" | number,
 *   config?: string, hasStorage?: boolean, flags?: string[]}} options With `hasStorage`, it gets the gateway's folders.
 * @returns {{child: import("node:child_process").ChildProcess, url: Promise<string>, holdOpen: () => Promise<unknown>}}
 */
export function startWorkerd({ host, port, data, env, output, config, hasStorage = !config, flags = [] }) {
  refuseQuickWorker();
  const folders = (hasStorage ? FOLDERS : []).map((name) => {
    mkdirSync(join(data, name), { recursive: true, mode: 0o700 });
    return `--directory-path=${name}-disk=${join(data, name)}`;
  });
  const address = host.includes(":") ? `[${host}]` : host;
  const binary = createRequire(import.meta.url)("workerd").default;
  const args = [
    "serve",
    config ?? join(ROOT, "scripts", "workerd", "config.capnp"),
    `--socket-addr=http=${address}:${port}`,
    "--control-fd=3",
    ...folders,
    ...flags,
  ];
  const child = spawn(binary, args, { env, stdio: ["ignore", output, output, "pipe"] });

  const control = createInterface(/** @type {import("node:stream").Readable} */ (child.stdio[3]));
  /** @param {string} socket @returns {Promise<number>} */
  const portOf = (socket) =>
    new Promise((resolve, reject) => {
      control.on("line", (line) => JSON.parse(line).socket === socket && resolve(JSON.parse(line).port));
      control.on("close", () => reject(new Error(`workerd could not serve on ${address}:${port}`)));
    });
  const drainPort = portOf("drain").catch(() => undefined);
  const holdOpen = async () => void (await fetch(`http://127.0.0.1:${await drainPort}`)).arrayBuffer().catch(() => {});
  return { child, url: portOf("http").then((chosen) => `http://${address}:${chosen}`), holdOpen };
}

/** @param {string[]} args */
export async function serve(args) {
  const { values } = parseArgs({
    args,
    options: {
      host: { type: "string", default: "127.0.0.1" },
      port: { type: "string", default: "8787" },
      grace: { type: "string", default: "60" },
      data: { type: "string", default: join(ROOT, ".tidegate", "serve") },
    },
  });
  const port = parsePort(values.port);
  if (!/^\d{1,5}$/.test(values.grace)) throw new Error("--grace must be a number of seconds");
  if (Buffer.from(process.env.TIDEGATE_MASTER_KEY ?? "", "base64").length !== 32) {
    throw new Error("set TIDEGATE_MASTER_KEY to 32 bytes in base64 (`openssl rand -base64 32`), and keep it safe");
  }
  if (!process.env.TIDEGATE_ADMIN_TOKEN)
    console.error("warning: TIDEGATE_ADMIN_TOKEN is not set, so the admin API is off");
  await buildWorker();

  // npm runs scripts in the project's root; a relative path means the folder that the user was in.
  const data = resolve(process.env.INIT_CWD ?? ".", values.data);
  // workerd inherits the mask, so its files are private too.
  process.umask(0o077);
  mkdirSync(data, { recursive: true });
  for (const name of FOLDERS) if (existsSync(join(data, name))) chmodSync(join(data, name), 0o700);
  const { child, url, holdOpen } = startWorkerd({ host: values.host, port, data, env: process.env, output: "inherit" });
  await Promise.all([
    supervise(child, { stoppedCode: 0, graceSecs: Number(values.grace), beforeStop: holdOpen }),
    url.then((at) => console.error(`Tidegate is serving ${at}, with its state in ${data}`)),
  ]);
}
