#!/usr/bin/env node
// Stands in for the wrangler command. Its Cloudflare account is the JSON file that ACCOUNT_FILE names, and a
// deploy there is for the test to serve.
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { parseArgs } from "node:util";

const text = { type: "string" };
const { values, positionals } = parseArgs({ allowPositionals: true, options: { name: text, format: text, "secrets-file": text, json: { type: "boolean" } } });
const account = JSON.parse(readFileSync(process.env.ACCOUNT_FILE, "utf8"));
const command = positionals.join(" ");

function fail(message) {
  console.error(`✘ [ERROR] ${message}`);
  process.exit(1);
}

if (account.failing === command) fail("A request to the Cloudflare API failed.");
if (command === "secret list") {
  if (!account.secrets) fail(`Worker "${values.name}" not found.`);
  console.log(JSON.stringify(Object.keys(account.secrets).map((name) => ({ name, type: "secret_text" })), null, "  "));
} else if (command === "deploy") {
  const uploaded = values["secrets-file"] ? JSON.parse(readFileSync(values["secrets-file"], "utf8")) : {};
  writeFileSync(process.env.ACCOUNT_FILE, JSON.stringify({ ...account, secrets: { ...account.secrets, ...uploaded }, uploaded: Object.keys(uploaded) }));
  await fetch(account.deployHook);
  appendFileSync(process.env.WRANGLER_OUTPUT_FILE_PATH, `${JSON.stringify({ type: "wrangler-session" })}\n${JSON.stringify({ type: "deploy", targets: [account.url] })}\n`);
} else if (command !== "whoami") {
  fail(`Unknown command: ${command}`);
}
