// doctor, backup and restore, and the rotation of both secrets.
import assert from "node:assert/strict";
import { readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { scratch } from "./support/environment.mjs";
import { gatewayWith, newSecrets, until } from "./support/gateway.mjs";
import { aws, google } from "./support/refusals.mjs";
import { startTokenServer } from "./support/token-server.mjs";

const PASSPHRASE = { input: "correct horse battery\n" };

test("doctor tries each account for free, and says how to mend each failure", async (t) => {
  const gateway = await gatewayWith(t);
  assert.match(
    (await gateway.cli(["doctor"])).stdout,
    /ok +url.*\nok +token.*\nok +version.*\nok +vault.*\nFAIL +accounts.*\n.*accounts add/,
  );
  await gateway.addAccount("good", "healthy");
  await gateway.addVertex("gcp", (await startTokenServer(t, gateway.upstream)).auth());
  assert.equal((await gateway.cli(["doctor"])).code, 0);
  for (const state of ["revoked", "no-credit"]) await gateway.addAccount(state, state);
  await gateway.addAccount("down", (response) => response.destroy());
  const { code, stdout } = await gateway.cli(["doctor", "--json"]);
  const found = Object.fromEntries(
    JSON.parse(stdout).checks.map(({ check, result, remedy }) => [check, `${result} ${remedy}`]),
  );
  assert.equal(code, 1);
  for (const [id, expected] of Object.entries({
    good: /^ok/,
    gcp: /^ok/,
    revoked: /^failed.*--replace/,
    "no-credit": /^failed add credit/,
    down: /^failed.*base_url/,
  })) {
    assert.match(found[`account ${id}`], expected);
  }
  assert.ok(gateway.upstream.calls.every(({ url }) => /count.tokens/.test(url)));

  assert.match(
    (await gateway.cli(["doctor"], { env: { TIDEGATE_ADMIN_TOKEN: "wrong" } })).stdout,
    /FAIL +token.*\n.*tidegate login/,
  );
  assert.match((await gateway.cli(["doctor"], { env: { TIDEGATE_URL: gateway.upstream.url } })).stdout, /FAIL +url/);
  await gateway.kill();
  assert.match((await gateway.cli(["doctor"])).stdout, /FAIL +url.*cannot reach/);
  await gateway.start({ TIDEGATE_MASTER_KEY: newSecrets().TIDEGATE_MASTER_KEY });
  assert.match((await gateway.cli(["doctor"])).stdout, /FAIL +vault.*\n.*PREVIOUS_MASTER_KEY/);
});

test("doctor warns of an account that cannot count, and fails one that is denied, in the upstream's words", async (t) => {
  const gateway = await gatewayWith(t);
  await gateway.addBedrock("aws", aws(400, "ValidationException", "This model cannot count"));
  assert.match(
    (await gateway.cli(["doctor", "--model", "claude-sonnet-5-5"])).stdout,
    /warn +account aws: cannot count tokens.*This model cannot count/,
  );
  await gateway.addOn("vertex", "gcp", google(403, "PERMISSION_DENIED", "The API is off in secret-project"));
  assert.match(
    (await gateway.cli(["doctor", "--model", "claude-sonnet-5-5"])).stdout,
    /FAIL +account gcp: .*The API is off in \[redacted\]/,
  );
});

test("backup and restore move accounts, keys, spend and settings to a gateway with other secrets", async (t) => {
  const [from, to, file] = [
    await gatewayWith(t, { a: "healthy" }),
    await gatewayWith(t),
    join(scratch(), "backup.json"),
  ];
  await from.configure({ system_prefix: "House rules" });
  const identity = (await from.admin("POST", "/admin/federation", {})).body;
  const [limited, revoked] = [await from.newKey({ budget_usd: 3 }), await from.newKey()];
  await from.servedBy(undefined, { headers: { "x-api-key": limited.key } });
  await from.admin("DELETE", `/admin/keys/${revoked.id}`);
  assert.equal((await from.cli(["backup", file], { input: "short" })).code, 2);
  assert.match((await from.cli(["backup", file], PASSPHRASE)).stdout, /1 accounts and 2 keys/);
  assert.equal((await from.cli(["backup", file], PASSPHRASE)).code, 5);
  assert.equal(statSync(file).mode & 0o777, 0o600);
  assert.doesNotMatch(readFileSync(file, "utf8"), /sk-ant|House rules|PRIVATE/);

  assert.match((await to.cli(["restore", file], { input: "another passphrase" })).stderr, /passphrase is wrong/);
  assert.equal((await to.cli(["restore", file], PASSPHRASE)).code, 0);
  const as = ({ key }) => to.call(undefined, { headers: { "x-api-key": key } }).then(({ status }) => status);
  assert.ok((await to.admin("GET", "/admin/keys")).body.keys.find(({ id }) => id === limited.id).spent_usd > 0);
  assert.deepEqual([await as(limited), await as(from), await as(to), await as(revoked)], [200, 200, 200, 401]);
  assert.equal(JSON.parse(from.upstream.calls.at(-1).body).system, "House rules");
  assert.deepEqual((await to.admin("POST", "/admin/federation", {})).body, identity);

  await to.admin("DELETE", `/admin/keys/${limited.id}`);
  assert.match((await to.cli(["restore", file], PASSPHRASE)).stderr, /already exists.*--replace/);
  assert.equal((await to.cli(["restore", file, "--replace"], PASSPHRASE)).code, 0);
  assert.equal(await as(limited), 401);

  await from.kill();
  await from.start({ TIDEGATE_NO_BACKUP: "1" });
  assert.match((await from.cli(["backup", `${file}.2`], PASSPHRASE)).stderr, /TIDEGATE_NO_BACKUP/);
});

test("the master key and the admin token rotate without losing an account, in the Pool or in KV", async (t) => {
  const gateway = await gatewayWith(t, { a: "healthy" });
  await gateway.configure({ system_prefix: "House rules" });
  const identity = (await gateway.admin("POST", "/admin/federation", {})).body;
  const old = gateway.secrets;
  gateway.secrets = newSecrets();
  await gateway.kill();
  await gateway.start({ TIDEGATE_PREVIOUS_MASTER_KEY: old.TIDEGATE_MASTER_KEY });
  await gateway.servedBy();
  assert.equal((await gateway.cli(["status"], { env: old })).code, 3);
  await until(
    async () => /remove TIDEGATE_PREVIOUS_MASTER_KEY/.test((await gateway.cli(["doctor"])).stdout),
    "KV to be sealed again",
  );

  await gateway.kill();
  await gateway.start();
  await gateway.servedBy();
  assert.equal(JSON.parse(gateway.upstream.calls.at(-1).body).system, "House rules");
  assert.deepEqual((await gateway.admin("POST", "/admin/federation", {})).body, identity);
  await gateway.kill();
  rmSync(join(gateway.data, "pool"), { recursive: true });
  await gateway.start();
  assert.equal((await gateway.account("a")).status, "available");
});

test("a misspelt setting is named with its line and the nearest match", async (t) => {
  const [gateway, file] = [await gatewayWith(t), join(scratch(), "settings.toml")];
  writeFileSync(file, '\ufeff# cooldwn_secs\r\nstrategy = "headroom"\r\ncooldwn_secs = 60\r\n');
  assert.match(
    (await gateway.cli(["config", "apply", file])).stderr,
    /settings.toml, line 3: cooldwn_secs: is not a known field; did you mean `cooldown_secs`\?/,
  );
  assert.match((await gateway.cli(["config", "set", "System-Prefix", "x"])).stderr, /did you mean `system_prefix`/);
  assert.match((await gateway.cli(["config", "set", "colour", "x"])).stderr, /these are: mode, strategy/);
});
