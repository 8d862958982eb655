// Which secrets a deploy uploads. None may be lost, whenever the deploy fails.
import { createHash, randomBytes } from "node:crypto";
import { fileOf, save } from "./deployments.mjs";
import { health } from "./gateway.mjs";

export const ADMIN = "TIDEGATE_ADMIN_TOKEN";
export const MASTER = "TIDEGATE_MASTER_KEY";
const PREVIOUS = "TIDEGATE_PREVIOUS_MASTER_KEY";
/** @type {Record<string, () => string>} */
export const MAKE = {
  [ADMIN]: () => randomBytes(32).toString("hex"),
  [MASTER]: () => randomBytes(32).toString("base64"),
};

/**
 * Notes them in `kept`, and saves that.
 * @param {import("./deployments.mjs").Kept} kept
 * @param {string[]} deployed The names of the secrets that the Worker has.
 * @param {{name: string, rotatesMasterKey: boolean, rotatesAdminToken: boolean}} options
 * @returns {Promise<Record<string, string>>} The secrets to upload.
 */
export async function prepareSecrets(kept, deployed, { name, rotatesMasterKey, rotatesAdminToken }) {
  // A deploy can fail after its upload.
  if (kept.offered_token && (await health(kept.url, kept.offered_token)).version) {
    [kept.secrets[ADMIN], kept.offered_token] = [kept.offered_token, undefined];
  }
  // A kept key goes up again rather than a new one: KV outlives a deleted Worker, and a first deploy can fail midway.
  const uploads = Object.fromEntries(
    [ADMIN, MASTER]
      .filter((secret) => !deployed.includes(secret))
      .map((secret) => [secret, kept.secrets[secret] ?? MAKE[secret]()]),
  );
  if (uploads[MASTER] && kept.secrets[PREVIOUS]) uploads[PREVIOUS] = kept.secrets[PREVIOUS];
  if (rotatesMasterKey)
    Object.assign(uploads, { [PREVIOUS]: await masterKeyInUse(kept, name), [MASTER]: MAKE[MASTER]() });
  if (rotatesAdminToken) uploads[ADMIN] = kept.offered_token = MAKE[ADMIN]();
  // The master key is saved before it can seal anything; the old token stays until it has stopped working.
  kept.master_keys = [
    ...new Set(
      [...(kept.master_keys ?? []), kept.secrets[PREVIOUS], kept.secrets[MASTER], uploads[MASTER]].filter(Boolean),
    ),
  ];
  Object.assign(kept.secrets, uploads, { [ADMIN]: kept.secrets[ADMIN] ?? uploads[ADMIN] });
  save(name, kept);
  return uploads;
}

/** @param {string} key */
export const fingerprint = (key) => createHash("sha256").update(Buffer.from(key, "base64")).digest("hex").slice(0, 16);

/** The kept key that the gateway is using. @param {import("./deployments.mjs").Kept} kept @param {string} name */
async function masterKeyInUse({ url, secrets, master_keys = [] }, name) {
  const { vault } = await health(url, secrets[ADMIN]);
  const key = [secrets[MASTER], secrets[PREVIOUS], ...master_keys].find(
    (key) => key && fingerprint(key) === vault?.master_key_fingerprint,
  );
  if (!key)
    throw new Error(
      `the gateway is down, or ${fileOf(name)} does not hold its admin token and master key, so nothing was changed`,
    );
  if (vault.awaiting_kv) throw new Error("KV does not have every account yet; try again when `tidegate doctor` passes");
  return key;
}
