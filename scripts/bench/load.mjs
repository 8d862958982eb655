// Bodies, and the timing of calls.
import { Agent, request } from "node:http";

/** @typedef {{name: string, url: string, headers: Record<string, string>, pid?: number, path?: string}} Target */

export const [CHAT, RESPONSES] = ["/v1/chat/completions", "/v1/responses"];
/** @type {Record<string, string>} */
const ENDINGS = { [CHAT]: '"finish_reason":"stop"', [RESPONSES]: '"status":"completed"' };
const agent = new Agent({ keepAlive: true });

/** @param {number} turns 371 make 400 kB. @param {object} [rest] */
export function body(turns, rest) {
  const turn = (/** @type {number} */ i) => ({
    role: i % 2 ? "assistant" : "user",
    content: [{ type: "text", text: `fn f${i}() {\n  "é"\n}\n`.repeat(40) }],
  });
  const messages = Array.from({ length: turns }, (_, i) => turn(i));
  return Buffer.from(
    JSON.stringify({ model: "claude-sonnet-4-5", max_tokens: 1024, system: "Be brief.", ...rest, messages }),
  );
}

/**
 * @param {Target} target
 * @param {Buffer} sent
 * @param {Record<string, string>} [more]
 * @returns {Promise<import("node:http").IncomingMessage>}
 */
export function post({ url, headers, path = "/v1/messages" }, sent, more) {
  const all = { "content-type": "application/json", "anthropic-version": "2023-06-01", ...headers, ...more };
  return new Promise((resolve, reject) =>
    request(url + path, { method: "POST", agent, headers: all }, resolve)
      .on("error", reject)
      .end(sent),
  );
}

/** Milliseconds to the first byte of the body, and to its end. @param {Parameters<typeof post>} call */
export async function timed(...call) {
  const start = performance.now();
  const reply = await post(...call);
  let firstByte = 0;
  /** @type {Buffer[]} */
  const chunks = [];
  await new Promise((resolve, reject) => {
    reply
      .on("data", (chunk) => chunks.push(chunk) === 1 && (firstByte = performance.now() - start))
      .on("end", resolve)
      .on("error", reject);
  });
  const [whole, text] = [performance.now() - start, Buffer.concat(chunks).toString()];
  if (reply.statusCode !== 200 || !text.includes(ENDINGS[call[0].path ?? ""] ?? "end_turn"))
    throw new Error(`${call[0].name} answered ${reply.statusCode}: ${text.slice(0, 300)}`);
  return { firstByte, whole };
}

/** @param {number[]} samples */
export const median = (samples) => samples.toSorted((a, b) => a - b)[samples.length >> 1];

/**
 * The median times of each call. They take turns in a fresh order, so that none always follows the slowest.
 * @param {(() => ReturnType<typeof timed>)[]} calls @param {number} rounds
 */
export async function inTurns(calls, rounds) {
  const warmUp = Math.ceil(rounds / 5);
  const runs = calls.map((call) => ({
    call,
    samples: /** @type {Awaited<ReturnType<typeof timed>>[]} */ ([]),
    order: 0,
  }));
  for (let round = 0; round < warmUp + rounds; round++) {
    for (const run of runs) run.order = Math.random();
    for (const { call, samples } of runs.toSorted((a, b) => a.order - b.order)) samples.push(await call());
  }
  return runs
    .map(({ samples }) => samples.slice(warmUp))
    .map((kept) => ({
      firstByte: median(kept.map(({ firstByte }) => firstByte)),
      whole: median(kept.map(({ whole }) => whole)),
    }));
}

/** @param {number} count @param {number} width @param {(i: number) => Promise<unknown>} work */
export async function inParallel(count, width, work) {
  let next = 0;
  await Promise.all(
    Array.from({ length: width }, async () => {
      while (next < count) await work(next++);
    }),
  );
}

/** Calls a second, on 16 connections. @param {Target} target @param {Buffer} sent */
export async function rate(target, sent) {
  let done = 0;
  const start = performance.now();
  await inParallel(16, 16, async () => {
    for (; performance.now() - start < 4000; done++) await timed(target, sent);
  });
  return (done * 1000) / (performance.now() - start);
}
