// What the isolate holds under load. workerd enforces no limit and collects garbage late, so the process's size
// says little: this asks V8, through the inspector, for what is still alive.
import { body, inParallel, post, timed } from "./load.mjs";
import * as start from "./targets.mjs";

const CALLS = 100_000;

/** @param {string} inspector @returns {Promise<() => Promise<string>>} Collects garbage, and gives the MiB in use. */
export async function meter(inspector) {
  /** @type {{id: string, webSocketDebuggerUrl: string}[]} */
  const isolates = await (await fetch(`${inspector}/json`)).json();
  const socket = new WebSocket(isolates.find(({ id }) => id.includes("tidegate"))?.webSocketDebuggerUrl ?? "");
  await new Promise((resolve) => socket.addEventListener("open", resolve));
  let asked = 0;
  /** @param {string} method @returns {Promise<Record<string, number>>} */
  const ask = (method) =>
    new Promise((resolve) => {
      const [id, done] = [++asked, new AbortController()];
      const hear = (/** @type {MessageEvent} */ { data }) =>
        data.startsWith(`{"id":${id},`) && (done.abort(), resolve(JSON.parse(data).result));
      socket.addEventListener("message", hear, { signal: done.signal });
      socket.send(JSON.stringify({ id, method }));
    });
  return async () => {
    // Taking a snapshot collects all garbage first.
    await ask("HeapProfiler.takeHeapSnapshot");
    const { usedSize, embedderHeapUsedSize, backingStorageSize } = await ask("Runtime.getHeapUsage");
    return ((usedSize + embedderHeapUsedSize + backingStorageSize) / 2 ** 20).toFixed(1);
  };
}

export async function memory() {
  const gateway = await start.tidegate(await start.upstream(), {
    inspected: true,
    limits: { budget_usd: 1e6, max_concurrent: 1000 },
  });
  const javascript = await meter(gateway.inspector);
  /** @type {object[]} */
  const rows = [];
  /** @param {string} when */
  async function record(when) {
    const wasm = (await gateway.admin("GET", "../health")).wasm_memory_bytes / 2 ** 20;
    rows.push({ when, "JavaScript MiB": await javascript(), "Wasm MiB": wasm.toFixed(1) });
  }

  const [small, stream] = [body(1), body(1, { stream: true })];
  for (let done = 0; done < CALLS;) {
    await inParallel(CALLS / 5, 16, async (i) =>
      i % 10 ? timed(gateway, small) : (await post(gateway, stream)).on("error", () => {}).destroy(),
    );
    await record(`after ${(done += CALLS / 5)} calls, a tenth abandoned`);
  }

  const long = body(371, { stream: true });
  const streams = await Promise.all(
    Array.from({ length: 200 }, () => post(gateway, long, { "anthropic-bench-pause-ms": "40" })),
  );
  const streamed = Promise.all(streams.map((reply) => reply.toArray()));
  await record("200 streams open, each of a 400 kB request");
  const huge = body(28_000, { model: "claude-sonnet-4-6" });
  const replies = Array.from({ length: 6 }, () =>
    post(gateway, huge, { "anthropic-bench-pause-ms": "2000" }).then(
      (reply) => reply.resume().statusCode,
      () => "reset",
    ),
  );
  await Promise.race(replies);
  await record("and six 32 MB bodies at once");
  console.log(`The six were answered: ${await Promise.all(replies)}`);
  await streamed;
  console.table(rows);
}
