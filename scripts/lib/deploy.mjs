// `npm run deploy`: from a new Cloudflare account to a working URL, and later an upgrade.
import { spawn, spawnSync } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { buildAll } from "./build.mjs";
import { untilServing } from "./ports.mjs";
import { cliPath, profileFor } from "./profile.mjs";
import { ROOT, npmBin, step, supervise } from "./shell.mjs";

/** @typedef {{url?: string, secrets: Record<string, string>}} Kept What this machine knows of a deployment. */

const [ADMIN, MASTER, PREVIOUS] = ["TIDEGATE_ADMIN_TOKEN", "TIDEGATE_MASTER_KEY", "TIDEGATE_PREVIOUS_MASTER_KEY"];
/** @type {Record<string, () => string>} */
const MAKE = { [ADMIN]: () => randomBytes(32).toString("hex"), [MASTER]: () => randomBytes(32).toString("base64") };
const WRANGLER = process.env.TIDEGATE_WRANGLER || npmBin("wrangler");
// Outside the checkout, so that a new clone or release finds it.
const FOLDER = join(process.env.TIDEGATE_CONFIG_DIR || join(process.env.XDG_CONFIG_HOME || join(homedir(), ".config"), "tidegate"), "deployments");

/** @param {string[]} args @param {NodeJS.ProcessEnv} [env] */
const wrangler = (args, env) => supervise(spawn(WRANGLER, args, { cwd: ROOT, env: { ...process.env, ...env }, stdio: "inherit" }));
/** @param {string[]} args */
const askWrangler = (args) => spawnSync(WRANGLER, args, { cwd: ROOT, encoding: "utf8" });

/** @param {string[]} args */
export async function deploy(args) {
  const flag = /** @type {const} */ ({ type: "boolean", default: false });
  const { values } = parseArgs({
    args,
    options: { name: { type: "string", default: "tidegate" }, url: { type: "string" }, "dry-run": flag, "rotate-master-key": flag, "rotate-admin-token": flag },
  });
  const { name } = values;
  if (!/^[a-z0-9][a-z0-9-]{0,53}$/.test(name)) throw new Error("--name must be up to 54 lower-case letters, digits and `-`");
  await buildAll();
  if (values["dry-run"]) return wrangler(["deploy", "--name", name, "--dry-run"]);
  await signIn();

  const file = join(FOLDER, `${name}.json`);
  /** @type {Kept} */
  const kept = existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : { secrets: {} };
  const deployed = deployedSecrets(name);
  // A kept key goes up again rather than a new one: KV outlives a deleted Worker, and a first deploy can fail midway.
  const uploads = Object.fromEntries([ADMIN, MASTER].filter((secret) => !deployed.includes(secret)).map((secret) => [secret, kept.secrets[secret] ?? MAKE[secret]()]));
  if (values["rotate-master-key"]) Object.assign(uploads, { [PREVIOUS]: await masterKeyInUse(kept, file), [MASTER]: MAKE[MASTER]() });
  if (values["rotate-admin-token"]) uploads[ADMIN] = MAKE[ADMIN]();
  // The master key is saved before it can seal anything; a new token only once the old one has stopped working.
  Object.assign(kept.secrets, uploads, { [ADMIN]: kept.secrets[ADMIN] ?? uploads[ADMIN] });
  save(file, kept);

  const target = await upload(name, uploads);
  Object.assign(kept.secrets, uploads);
  kept.url = values.url ?? target ?? kept.url;
  save(file, kept);
  if (!kept.url) throw new Error("the Worker is deployed, but wrangler named no URL for it; run this again with `-- --url URL`");
  await welcome(kept.url, name, kept.secrets[ADMIN]);
  if (uploads[MASTER]) console.log(`The secrets are in ${file}. Keep a copy: Cloudflare does not give them back.`);
}

async function signIn() {
  if (askWrangler(["whoami", "--json"]).status === 0) return;
  if (!process.stdin.isTTY) throw new Error("not signed in to Cloudflare; set CLOUDFLARE_API_TOKEN, or run `npx wrangler login`");
  await wrangler(["login"]);
}

/** Any doubt stops the deploy, since a guess of "none" would replace the master key. @param {string} name @returns {string[]} */
function deployedSecrets(name) {
  const { status, stdout, stderr } = askWrangler(["secret", "list", "--name", name, "--format", "json"]);
  if (status !== 0 && stderr?.includes(`Worker "${name}" not found`)) return [];
  const list = status === 0 && stdout.match(/^\[[^]*\]$/m);
  if (!list) throw new Error(`could not tell which secrets ${name} has, so nothing was deployed. Wrangler said:\n${stderr || stdout}`);
  return JSON.parse(list[0]).map((/** @type {{name: string}} */ secret) => secret.name);
}

/** The kept key that the gateway is using, by its fingerprint. @param {Kept} kept @param {string} file */
async function masterKeyInUse({ url, secrets }, file) {
  const { vault } = url && secrets[ADMIN] ? await health(url, secrets[ADMIN]) : { vault: undefined };
  const fingerprint = (/** @type {string} */ key) => createHash("sha256").update(Buffer.from(key, "base64")).digest("hex").slice(0, 16);
  const key = [secrets[MASTER], secrets[PREVIOUS]].find((key) => key && fingerprint(key) === vault?.master_key_fingerprint);
  if (!key) throw new Error(`${file} does not hold the gateway's admin token and master key, so nothing was changed`);
  if (vault.awaiting_kv) throw new Error("KV does not have every account yet; try again when `tidegate doctor` passes");
  return key;
}

/** @param {string} url @param {string} token @returns {Promise<any>} */
const health = async (url, token) => (await fetch(`${url}/health`, { headers: { authorization: `Bearer ${token}` }, redirect: "error" })).json();

/** @param {string} file @param {Kept} kept */
function save(file, kept) {
  mkdirSync(FOLDER, { recursive: true, mode: 0o700 });
  writeFileSync(`${file}.new`, JSON.stringify({ format: 1, ...kept }, null, 2), { mode: 0o600 });
  renameSync(`${file}.new`, file);
}

/** Wrangler makes the KV namespace and the Durable Object. @param {string} name @param {Record<string, string>} secrets */
async function upload(name, secrets) {
  const folder = mkdtempSync(join(FOLDER, "upload-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  const [secretsFile, output] = [join(folder, "secrets.json"), join(folder, "output.jsonl")];
  writeFileSync(secretsFile, JSON.stringify(secrets), { mode: 0o600 });
  writeFileSync(output, "");
  step(`Deploying ${name}`);
  await wrangler(["deploy", "--name", name, ...(Object.keys(secrets).length ? ["--secrets-file", secretsFile] : [])], { WRANGLER_OUTPUT_FILE_PATH: output });
  /** @type {string[]} */
  const targets = readFileSync(output, "utf8").split("\n").filter(Boolean).flatMap((line) => JSON.parse(line).targets ?? []);
  return targets.find((target) => /^https?:\/\/\S+$/.test(target));
}

/** @param {string} url @param {string} name @param {string | undefined} token */
async function welcome(url, name, token) {
  step(`Waiting for ${url}`);
  // Only a gateway that has the token says its version.
  await untilServing(`${url}/health`, token ? { headers: { authorization: `Bearer ${token}` }, says: '"version"' } : {});
  console.log(`\nTidegate is deployed at ${url}\n`);
  const cli = cliPath();
  if (!token || !cli) return console.log(`Next, with the CLI and the admin token:\n\n  tidegate login ${url}\n`);
  const { profile, command } = profileFor(url, name);
  const env = { ...process.env, TIDEGATE_URL: url, TIDEGATE_ADMIN_TOKEN: token };
  await supervise(spawn(cli, ["login", "--profile", profile], { env, stdio: ["ignore", "inherit", "inherit"] }));
  console.log(`\nNext:\n\n  ${command} accounts add\n  ${command} keys create NAME\n  ${command} doctor\n`);
}
