// Loopback ports, and waiting for a server on one.
import { once } from "node:events";
import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

/** @param {number} port Checked first, or the admin token could go to whatever is listening there. */
export async function freePort(port) {
  const probe = createServer().listen(port, "127.0.0.1");
  await once(probe, "listening").catch(() => {
    throw new Error(`port ${port} is in use; choose another with \`-- --port N\``);
  });
  const chosen = /** @type {import("node:net").AddressInfo} */ (probe.address()).port;
  await once(probe.close(), "close");
  return chosen;
}

/** @param {string} url @param {{headers?: Record<string, string>, says?: string}} [wanted] */
export async function untilServing(url, { headers, says = "" } = {}) {
  for (const deadline = Date.now() + 120_000; Date.now() < deadline; await sleep(200)) {
    const reply = await fetch(url, { headers, redirect: "error", signal: AbortSignal.timeout(5000) }).catch(
      () => undefined,
    );
    if (reply?.ok && (await reply.text()).includes(says)) return;
  }
  throw new Error(`${url} did not answer within two minutes`);
}
