#!/usr/bin/env node
// Stands in for the wrangler command. Its Cloudflare account is the JSON file that ACCOUNT_FILE names, and a
// deploy there is for the test to serve.
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { parseArgs } from "node:util";

const text = { type: "string" };
const options = {
  name: text,
  config: text,
  format: text,
  "secrets-file": text,
  "durable-objects-code-update-mode": text,
  json: { type: "boolean" },
};
const { values, positionals } = parseArgs({ allowPositionals: true, options });
const account = JSON.parse(readFileSync(process.env.ACCOUNT_FILE, "utf8"));
const command = positionals.join(" ");

const report = (fields) =>
  appendFileSync(
    process.env.WRANGLER_OUTPUT_FILE_PATH,
    `{"type":"wrangler-session"}\n${JSON.stringify({ type: "deploy", ...fields })}\n`,
  );

function fail(message) {
  console.error(`✘ [ERROR] ${message}`);
  process.exit(1);
}

if (command === "deploy")
  writeFileSync(`${process.env.ACCOUNT_FILE}.toml`, readFileSync(values.config ?? "wrangler.toml"));
if (account.failing === command) fail("A request to the Cloudflare API failed.");
if (command === "secret list") {
  if (!account.secrets) fail(`Worker "${values.name}" not found.`);
  console.log(
    JSON.stringify(
      Object.keys(account.secrets).map((name) => ({ name, type: "secret_text" })),
      null,
      "  ",
    ),
  );
} else if (command === "deploy" && account.declines) {
  report({ version_id: null });
} else if (command === "deploy") {
  const uploaded = values["secrets-file"] ? JSON.parse(readFileSync(values["secrets-file"], "utf8")) : {};
  const poolUpdate = values["durable-objects-code-update-mode"] ?? "deferred";
  writeFileSync(
    process.env.ACCOUNT_FILE,
    JSON.stringify({
      ...account,
      secrets: { ...account.secrets, ...uploaded },
      uploaded: Object.keys(uploaded),
      poolUpdate,
    }),
  );
  await fetch(account.deployHook);
  if (account.failing === "triggers") fail("The Worker was uploaded, but its triggers were not.");
  report({ version_id: "simulated", targets: [account.url] });
} else if (command === "whoami") {
  console.log(
    JSON.stringify(
      { loggedIn: true, accounts: (account.ids ?? ["first"]).map((id) => ({ id, name: `The ${id} account` })) },
      null,
      2,
    ),
  );
} else {
  fail(`Unknown command: ${command}`);
}
