// `npm run deploy`: from a new Cloudflare account to a working URL, and later an upgrade.
import { spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { parseArgs } from "node:util";
import { buildAll } from "./build.mjs";
import { FOLDER, fileOf, load, save } from "./deployments.mjs";
import { untilServing } from "./ports.mjs";
import { cliPath, profileFor } from "./profile.mjs";
import { step, supervise } from "./shell.mjs";
import { closesWorkersDev, closingFlags, deployedSecrets, signIn, upload, wrangler } from "./wrangler.mjs";

const [ADMIN, MASTER, PREVIOUS] = ["TIDEGATE_ADMIN_TOKEN", "TIDEGATE_MASTER_KEY", "TIDEGATE_PREVIOUS_MASTER_KEY"];
/** @type {Record<string, () => string>} */
const MAKE = { [ADMIN]: () => randomBytes(32).toString("hex"), [MASTER]: () => randomBytes(32).toString("base64") };
/** About a minute of a slow model's output, which is half of what Cloudflare waits for a reply's headers. */
const ASSEMBLE_OVER_TOKENS = 2048;

/** @param {string[]} args */
export async function deploy(args) {
  const flag = /** @type {const} */ ({ type: "boolean", default: false });
  const { values } = parseArgs({
    args,
    options: { name: { type: "string", default: "tidegate" }, url: { type: "string" }, "dry-run": flag, "rotate-master-key": flag, "rotate-admin-token": flag },
  });
  const { name } = values;
  if (!/^[a-z0-9][a-z0-9-]{0,53}$/.test(name)) throw new Error("--name must be up to 54 lower-case letters, digits and `-`");
  const givenUrl = values.url === undefined ? undefined : origin(values.url);
  await buildAll();
  if (values["dry-run"]) return wrangler(["deploy", "--name", name, "--dry-run", ...closingFlags(givenUrl)]);

  const kept = load(name, await signIn());
  const deployed = deployedSecrets(name);
  if (deployed.length && givenUrl !== kept.given_url && closesWorkersDev(givenUrl) && !(await health(givenUrl, undefined)).mode) {
    throw new Error(`no gateway answers at ${givenUrl}, and this deploy would turn workers.dev off; attach the domain first. Nothing was changed`);
  }
  kept.given_url = givenUrl ?? kept.given_url;
  kept.url = kept.given_url ?? kept.url;
  // A deploy can fail after its upload.
  if (kept.offered_token && (await health(kept.url, kept.offered_token)).version) {
    [kept.secrets[ADMIN], kept.offered_token] = [kept.offered_token, undefined];
  }
  // A kept key goes up again rather than a new one: KV outlives a deleted Worker, and a first deploy can fail midway.
  const uploads = Object.fromEntries([ADMIN, MASTER].filter((secret) => !deployed.includes(secret)).map((secret) => [secret, kept.secrets[secret] ?? MAKE[secret]()]));
  if (uploads[MASTER] && kept.secrets[PREVIOUS]) uploads[PREVIOUS] = kept.secrets[PREVIOUS];
  if (values["rotate-master-key"]) Object.assign(uploads, { [PREVIOUS]: await masterKeyInUse(kept, name), [MASTER]: MAKE[MASTER]() });
  if (values["rotate-admin-token"]) uploads[ADMIN] = kept.offered_token = MAKE[ADMIN]();
  // The master key is saved before it can seal anything; the old token stays until it has stopped working.
  kept.master_keys = [...new Set([...(kept.master_keys ?? []), kept.secrets[PREVIOUS], kept.secrets[MASTER], uploads[MASTER]].filter(Boolean))];
  Object.assign(kept.secrets, uploads, { [ADMIN]: kept.secrets[ADMIN] ?? uploads[ADMIN] });
  save(name, kept);

  step(`Deploying ${name}`);
  const target = await upload(name, uploads, { privateFolder: FOLDER, restartsPool: values["rotate-master-key"], givenUrl: kept.given_url });
  const [url, secrets] = [kept.given_url ?? target ?? kept.url, { ...kept.secrets, ...uploads }];
  save(name, { ...kept, url, secrets, offered_token: uploads[ADMIN] ? undefined : kept.offered_token });
  if (uploads[MASTER]) console.log(`The secrets are in ${fileOf(name)}. Keep a copy: Cloudflare does not give them back.`);
  if (!url) throw new Error("the Worker is deployed, but wrangler named no URL for it; run this again with `-- --url URL`");

  step(`Waiting for ${url}`);
  // Only a gateway that has the token says its version, and only a restarted Pool has the new key.
  const says = values["rotate-master-key"] ? fingerprint(uploads[MASTER]) : uploads[ADMIN] ? '"version"' : '"mode"';
  await untilServing(`${url}/health`, { headers: bearer(secrets[ADMIN]), says });
  await assembleLongReplies(name, url, secrets[ADMIN]);
  await welcome(url, name, secrets[ADMIN]);
}

/** Once for each gateway, so that the operator can turn it off again. @param {string} name @param {string} url @param {string | undefined} token */
async function assembleLongReplies(name, url, token) {
  const kept = load(name, undefined);
  if (kept.assembly_set) return;
  /** @param {object} [patch] @returns {Promise<any>} */
  const config = (patch) =>
    fetch(`${url}/admin/config`, { method: patch ? "PATCH" : "GET", body: JSON.stringify(patch), headers: bearer(token), redirect: "error", signal: AbortSignal.timeout(20_000) })
      .then((reply) => reply.json())
      .catch(() => ({}));
  const current = (await config()).assemble_over_tokens ?? (await config({ assemble_over_tokens: ASSEMBLE_OVER_TOKENS })).assemble_over_tokens;
  if (current !== undefined) return save(name, { ...kept, assembly_set: true });
  console.log(`Cloudflare cuts a call that is not streamed after two minutes, unless \`assemble_over_tokens\` is set, and this deploy
could not check that: it has no admin token, or a busy Pool keeps its old release for up to five minutes. If it is unset, run

  tidegate config set assemble_over_tokens ${ASSEMBLE_OVER_TOKENS}`);
}

/** @param {string} text */
function origin(text) {
  const url = URL.canParse(text.trim()) ? new URL(text.trim()) : undefined;
  const isSecure = url?.protocol === "https:" || (url?.protocol === "http:" && /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url.hostname));
  if (!url || !isSecure || !/^(\/v1)?\/*$/.test(url.pathname + url.search)) throw new Error("--url must be an https URL with no path, such as https://gateway.example");
  return url.origin;
}

/** @param {string} key */
const fingerprint = (key) => createHash("sha256").update(Buffer.from(key, "base64")).digest("hex").slice(0, 16);

/** The kept key that the gateway is using. @param {import("./deployments.mjs").Kept} kept @param {string} name */
async function masterKeyInUse({ url, secrets, master_keys = [] }, name) {
  const { vault } = await health(url, secrets[ADMIN]);
  const key = [secrets[MASTER], secrets[PREVIOUS], ...master_keys].find((key) => key && fingerprint(key) === vault?.master_key_fingerprint);
  if (!key) throw new Error(`the gateway is down, or ${fileOf(name)} does not hold its admin token and master key, so nothing was changed`);
  if (vault.awaiting_kv) throw new Error("KV does not have every account yet; try again when `tidegate doctor` passes");
  return key;
}

/** @param {string | undefined} token */
const bearer = (token) => (token ? { authorization: `Bearer ${token}` } : undefined);

/** Empty if the gateway does not answer. @param {string | undefined} url @param {string | undefined} token @returns {Promise<any>} */
async function health(url, token) {
  if (!url) return {};
  const asking = fetch(`${url}/health`, { headers: bearer(token), redirect: "error", signal: AbortSignal.timeout(20_000) });
  return asking.then((reply) => reply.json()).catch(() => ({}));
}

/** @param {string} url @param {string} name @param {string | undefined} token */
async function welcome(url, name, token) {
  console.log(`\nTidegate is deployed at ${url}\n`);
  const { status, version } = await health(url, token);
  if (token && status && !version) {
    return console.log(`It refuses the admin token in ${fileOf(name)}. Put the current one there, or pass \`-- --rotate-admin-token\`.`);
  }
  const cli = cliPath();
  if (!token || !cli) return console.log(`Next, with the CLI and the admin token:\n\n  tidegate login ${url}\n`);
  const { profile, command } = profileFor(url, name);
  const env = { ...process.env, TIDEGATE_URL: url, TIDEGATE_ADMIN_TOKEN: token };
  await supervise(spawn(cli, ["login", "--profile", profile], { env, stdio: ["ignore", "inherit", "inherit"] }));
  console.log(`\nNext:\n\n  ${command} accounts add\n  ${command} keys create NAME\n  ${command} doctor\n`);
}
