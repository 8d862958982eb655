// `npm run demo`: `npm start` with a simulated upstream and four accounts on it.
import { startUpstream } from "../../tests/upstream/anthropic.mjs";
import { start } from "./start.mjs";

/** @param {string[]} args */
export async function demo(args) {
  const upstream = await startUpstream({ pauseMs: 40 });
  await start(args, {
    profile: "demo",
    async prepare(cli) {
      // Each run has a new upstream port, so the last run's accounts go.
      /** @type {string[]} */
      const existing = cli(["accounts", "list"]).accounts.map((/** @type {{id: string}} */ account) => account.id);
      for (const [priority, state] of ["no-credit", "revoked", "throttled", "healthy"].entries()) {
        const id = `simulated-${state}`;
        if (existing.includes(id)) cli(["accounts", "remove", id]);
        cli(["accounts", "add", id, "--base-url", upstream.url, "--priority", String(priority)], upstream.issueKey(state));
      }
      console.log("\nSIMULATED: these accounts and their replies are made up, and nothing reaches Anthropic.");
      return "status";
    },
  });
}
