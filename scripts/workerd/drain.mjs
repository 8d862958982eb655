// On SIGTERM workerd waits for open requests, but not for the booking that follows the last of them. `serve`
// first opens a request here, which ends only when no call is in flight and the write buffer is stored.

const POLL_MS = 100;
const BOOKS_WRITTEN_MS = 300;

/** @typedef {{GATEWAY: {fetch: typeof fetch}, TIDEGATE_ADMIN_TOKEN: string | null}} Env */

/** @param {number} ms */
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @param {Env} env */
async function isBusy(env) {
  const metrics = await env.GATEWAY.fetch("https://gateway/metrics", {
    headers: { authorization: `Bearer ${env.TIDEGATE_ADMIN_TOKEN}` },
  });
  return /^proxy_requests_in_flight [1-9]/m.test(await metrics.text());
}

export default {
  /** @param {Request} _ @param {Env} env */
  fetch: (_, env) =>
    new Response(
      new ReadableStream({
        async start(reply) {
          reply.enqueue(new Uint8Array(1));
          do await sleep(POLL_MS);
          while (await isBusy(env));
          await sleep(BOOKS_WRITTEN_MS);
          reply.close();
        },
      }),
    ),
};
