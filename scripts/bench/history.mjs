// What the history and tracing add to a call, and how long a search holds the Pool up.
import { once } from "node:events";
import { createServer } from "node:http";
import { body, inParallel, inTurns, median, rate, timed } from "./load.mjs";
import * as start from "./targets.mjs";

const RECORDS = 100_000;
const SEARCHES = [
  "requests",
  "requests?tag=none",
  "requests?failed=true",
  "usage?group_by=tag",
  "usage?group_by=session&top=50",
];

export async function history() {
  const collector = createServer((request, response) => request.resume().on("end", () => response.end()));
  await once(collector.listen(0, "127.0.0.1"), "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (collector.address());
  const [upstream, sent] = [await start.upstream(), body(1)];
  const gateways = {
    "no history": await start.tidegate(upstream),
    history: await start.tidegate(upstream, { keys: 20 }),
    "history and tracing": await start.tidegate(upstream),
  };
  await gateways["no history"].admin("PATCH", "config", { history_days: 0 });
  await gateways["history and tracing"].admin("PUT", "tracing", { endpoint: `http://127.0.0.1:${port}` });

  const all = Object.values(gateways);
  const rates = all.map(() => /** @type {number[]} */ ([]));
  for (let round = 0; round < 7; round++)
    for (const [i, gateway] of all.entries()) rates[i].push(await rate(gateway, sent));
  const times = await inTurns(
    all.map((gateway) => () => timed(gateway, sent)),
    2000,
  );
  for (const [i, name] of Object.keys(gateways).entries()) {
    const [time, calls] = [times[i].whole, median(rates[i])];
    console.log(
      `${name}: ${time.toFixed(2)} ms (${(time / times[0].whole).toFixed(2)}), ${calls.toFixed(0)} calls/s (${(calls / median(rates[0])).toFixed(2)})`,
    );
  }

  const { keys, admin } = gateways.history;
  await inParallel(RECORDS, 16, (i) =>
    timed(gateways.history, sent, {
      "x-api-key": keys[i % keys.length],
      "x-tidegate-session": `s${i}`,
      "x-tidegate-tag": `t${i % 100}`,
    }),
  );
  for (const route of SEARCHES) {
    const began = performance.now();
    await admin("GET", route);
    console.log(`GET /admin/${route}: ${(performance.now() - began).toFixed(0)} ms`);
  }
}
