// `accounts import` of files of names and values.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { scratch } from "./support/environment.mjs";
import { gatewayWith } from "./support/gateway.mjs";

const SECRET = "made+up/Secret0123456789abcdefghijklmnop";
const REGION = ["--region", "us-east-1"];

/** No route shows it, but a backup is sealed under a key of the caller's. */
async function storedCredential(gateway) {
  const key = Buffer.alloc(32);
  const { sealed } = (await gateway.admin("POST", "/admin/backup", { key: key.toString("base64") })).body;
  const { format, version, nonce, data } = JSON.parse(sealed);
  const additionalData = Buffer.from(`tidegate/${format}/backup/${version}`);
  const cipher = { name: "AES-GCM", iv: Buffer.from(nonce, "base64"), additionalData };
  const opener = await crypto.subtle.importKey("raw", key, cipher.name, false, ["decrypt"]);
  return JSON.parse(Buffer.from(await crypto.subtle.decrypt(cipher, opener, Buffer.from(data, "base64")))).accounts[0]
    .auth;
}

async function importing(t) {
  const gateway = await gatewayWith(t);
  const run = (content, ...flags) => {
    const file = join(scratch(), "saved");
    writeFileSync(file, content);
    return gateway.cli(["accounts", "import", file, "--id", "one", "--base-url", gateway.upstream.url, ...flags]);
  };
  /** Gives the account, its credential, and the call that it served. */
  async function served(...file) {
    const { code, stderr } = await run(...file);
    assert.deepEqual([code, stderr], [0, ""], String(file[0]));
    await gateway.servedBy();
    const account = await gateway.account("one");
    const stored = await storedCredential(gateway);
    await gateway.admin("DELETE", "/admin/accounts/one");
    return { stored, ...account, ...gateway.upstream.calls.at(-1) };
  }
  return { issue: (start) => gateway.upstream.issueKey("healthy", start), run, served, gateway };
}

test("AWS access keys are read from each file that AWS and people save them in", async (t) => {
  const { issue, served } = await importing(t);
  const id = issue("ASIA");
  const files = [
    `[default]\naws_access_key_id = ${id}\naws_secret_access_key = ${SECRET}\n`,
    `; Access key ID\r\n[profile sso]\r\nsso_session=work\r\n\r\n[work] # keys\r\nAWS_ACCESS_KEY_ID=${id}\r\naws_secret_access_key: ${SECRET} ; old\r\ns3 =\r\n  max_queue_size = 5\r\n`,
    `\ufeffAccess key ID,Secret access key\r\n${id},${SECRET}\r\n`,
    `User name,Password,Access key ID,Secret access key,Console login link\nci,,${id},${SECRET},https://example.invalid/console\n`,
    Buffer.from(`\ufeffsep=;\nKeys\n\n"Secret access key";"Access key ID"\n"${SECRET}"; ${id} \n;\n`, "utf16le"),
    `AWSAccessKeyId=${id}\nAWSSecretKey=${SECRET}`,
    `export AWS_ACCESS_KEY_ID="${id}"\nexport AWS_SECRET_ACCESS_KEY='${SECRET}' # mine\nAWS_SESSION_TOKEN=\n`,
    `SET AWS_ACCESS_KEY_ID=${id}\nset "AWS_SECRET_ACCESS_KEY=${SECRET}"\n`,
    `$Env:AWS_ACCESS_KEY_ID="${id}"\n$env:AWS_SECRET_ACCESS_KEY = "${SECRET}"\n`,
  ];
  for (const file of files) {
    const { provider, key, headers, stored } = await served(file, ...REGION);
    assert.deepEqual([provider, key, headers["x-amz-security-token"]], ["bedrock", id, undefined]);
    assert.equal(stored.secret_access_key, SECRET);
  }
  const session = `[a]\naws_access_key_id=${id}\naws_secret_access_key=${SECRET}\naws_session_token=a/b+c==\nregion=eu-west-1`;
  const { region, headers } = await served(session);
  assert.deepEqual([region, headers["x-amz-security-token"]], ["eu-west-1", "a/b+c=="]);
  assert.equal((await served(session, ...REGION)).region, "us-east-1");
});

test("API keys are read from Bedrock's CSV and JSON, and from a .env among other things", async (t) => {
  const { issue, served } = await importing(t);
  const [bedrock, anthropic, foundry] = [issue("ABSK"), issue(), issue("f")];
  for (const [file, provider, key, ...flags] of [
    [`API key name,API key\nBedrockAPIKey-ab12-at-111122223333,${bedrock}\n`, "bedrock", bedrock, ...REGION],
    [
      JSON.stringify({ ServiceSpecificCredential: { ServiceCredentialSecret: bedrock } }),
      "bedrock",
      bedrock,
      ...REGION,
    ],
    [`AWS_REGION=us-east-1\nAWS_BEARER_TOKEN_BEDROCK=${bedrock}`, "bedrock", bedrock],
    [`ANTHROPIC_API_KEY=${anthropic}`, "anthropic", anthropic],
    [Buffer.from(`# clé\nANTHROPIC_API_KEY=${anthropic}`, "latin1"), "anthropic", anthropic],
    [`# API key, from the console\nANTHROPIC_API_KEY=${anthropic} # mine, for now`, "anthropic", anthropic],
    [
      `# ANTHROPIC_API_KEY=sk-ant-old\nDB=postgres://a:b@c/d\nAPI_KEY=other\nno assignment\nCLAUDE_KEY = "${anthropic}" # dev\nANTHROPIC_API_KEY=\${CLAUDE_KEY}\n`,
      "anthropic",
      anthropic,
    ],
    [`ANTHROPIC_FOUNDRY_RESOURCE=res\nANTHROPIC_FOUNDRY_API_KEY=${foundry}\n`, "foundry", foundry],
  ]) {
    const account = await served(file, ...flags);
    assert.deepEqual([account.provider, account.key], [provider, key]);
  }
});

test("several credentials are listed by name, and what cannot be imported says why; no message holds a value", async (t) => {
  const { issue, run, served, gateway } = await importing(t);
  const [first, second, key] = [issue("ASIA"), issue("ASIA"), issue()];
  const profile = (name, id) => `[${name}]\naws_access_key_id=${id}\naws_secret_access_key=${SECRET}\n`;
  const profiles = profile("default", first) + profile("work", second);
  const rows = `Access key ID,Secret access key\n${first},${SECRET}\n${second},${SECRET}`;
  for (const [message, ...file] of [
    [/several credentials.*--entry NAME:\n +default \(bedrock, line 2\)\n +work \(/, profiles],
    [/no credential of that name[^]*work/, profiles, "--entry", "home"],
    [/line-2 \([^]*line-3 \(/, rows],
    [
      /ANTHROPIC_API_KEY \(anthropic[^]*AWS_ACCESS_KEY_ID \(bedrock/,
      `ANTHROPIC_API_KEY=${key}\nAWS_ACCESS_KEY_ID=${first}`,
    ],
    [/ANTHROPIC_API_KEY \([^]*ANTHROPIC_API_KEY:2 \(/, `ANTHROPIC_API_KEY=${key}\nANTHROPIC_API_KEY=${key}2`],
    [/pass --region/, profile("default", first)],
    [/secret_access_key: is required/, `AWS_ACCESS_KEY_ID=${first}`, ...REGION],
    [/export-credentials/, "[profile a]\nsso_session = b\n"],
    [/subscription/, "ANTHROPIC_API_KEY=sk-ant-oat01-made-up"],
    [/key of a Tidegate gateway/, `ANTHROPIC_API_KEY=${gateway.key}`],
    [/no credential that Tidegate knows/, `OPENAI_API_KEY=${SECRET}`],
    [/no credential that Tidegate knows/, "Access key ID,Secret access key\n"],
  ]) {
    const { code, stderr } = await run(...file);
    assert.deepEqual(
      [code, message.test(stderr), [SECRET, first, key].some((text) => stderr.includes(text))],
      [2, true, false],
      stderr,
    );
  }
  assert.equal((await served(profiles, "--entry", "work", ...REGION)).key, second);
  assert.equal((await served(rows, "--entry", "line-3", ...REGION)).key, second);
});
