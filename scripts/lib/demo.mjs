// `npm run demo`: `npm start` with a simulated upstream, five accounts on it and three agents.
import { setTimeout as sleep } from "node:timers/promises";
import { startUpstream } from "../../tests/upstream/anthropic.mjs";
import { start } from "./start.mjs";

/**
 * Name, state and priority. The bad ones go first, so that the first call fails over.
 * @type {[string, string, number][]}
 */
const ACCOUNTS = [
  ["no-credit", "no-credit", 0],
  ["revoked", "revoked", 1],
  ["throttled", "throttled", 2],
  ["healthy", "healthy", 3],
  ["healthy-2", "healthy", 3],
];
const AGENTS = [
  { name: "simulated-coder", model: "claude-opus-5-5", limits: ["--budget-usd", "20", "--budget-period", "day"] },
  { name: "simulated-reviewer", model: "claude-sonnet-5-5", limits: ["--budget-usd", "50"] },
  { name: "simulated-triage", model: "claude-haiku-4-5", limits: ["--rpm", "60"] },
];

/** @param {string[]} args */
export async function demo(args) {
  const upstream = await startUpstream({ pauseMs: 40, keepsCalls: false });
  await start(args, {
    profile: "demo",
    async prepare(cli, url) {
      // Each run has a new upstream port and needs its keys' secrets, so the last run's go.
      for (const { id } of cli(["accounts", "list"]).accounts)
        if (id.startsWith("simulated-")) cli(["accounts", "remove", id]);
      for (const { id, name } of cli(["keys", "list"]).keys)
        if (name.startsWith("simulated-")) cli(["keys", "revoke", id]);
      for (const [name, state, priority] of ACCOUNTS) {
        const flags = ["--base-url", upstream.url, "--priority", String(priority), "--no-check"];
        cli(["accounts", "add", `simulated-${name}`, ...flags], upstream.issueKey(state));
      }
      // A real account that was added to the demo must not be billed for made-up traffic.
      if (cli(["accounts", "list"]).accounts.length === ACCOUNTS.length) {
        for (const { name, model, limits } of AGENTS)
          converse(url, cli(["keys", "create", name, ...limits]).key, model);
      }
      console.log("\nSIMULATED: these accounts, agents and replies are made up, and nothing reaches Anthropic.");
      return "status";
    },
  });
}

/**
 * Holds one conversation after another, for as long as the demo runs.
 * @param {string} url
 * @param {string} key
 * @param {string} model
 */
async function converse(url, key, model) {
  const words = (/** @type {number} */ most) => "word ".repeat(1 + Math.random() * most);
  for (;;) {
    const headers = { "x-api-key": key, "x-tidegate-tag": `simulated-task-${1 + Math.floor(Math.random() * 9)}` };
    const messages = [{ role: "user", content: `Task ${Math.random()}: ${words(8000)}` }];
    for (let turns = 3 + Math.random() * 25; turns > 0; turns--) {
      const body = JSON.stringify({
        model,
        max_tokens: 1024,
        stream: true,
        cache_control: { type: "ephemeral" },
        messages,
      });
      const reply = await fetch(`${url}/v1/messages`, { method: "POST", headers, body }).catch(() => undefined);
      await reply?.text().catch(() => undefined);
      if (reply?.ok && !reply.headers.get("x-tidegate-account")?.startsWith("simulated-")) return;
      messages.push({ role: "assistant", content: "Done." }, { role: "user", content: words(1500) });
      await sleep(1000 + Math.random() * 8000);
    }
    await sleep(Math.random() * 40_000);
  }
}
