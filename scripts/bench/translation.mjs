// OpenAI's routes as ratios to the same call on the native one, on one gateway in one run.
import { CHAT, RESPONSES, inTurns, timed } from "./load.mjs";

/** @param {import("./load.mjs").Target} gateway @param {Record<string, Buffer>} workloads @param {number} rounds */
export async function translation(gateway, workloads, rounds) {
  /** @type {Record<string, Record<string, string>>} */
  const table = {};
  for (const [name, native] of Object.entries(workloads)) {
    const { system, messages, max_tokens, ...rest } = JSON.parse(native.toString());
    const bodyOf = (/** @type {object} */ members) => Buffer.from(JSON.stringify({ ...rest, ...members }));
    const chat = bodyOf({ max_tokens, messages: [{ role: "system", content: system }, ...messages] });
    const responses = bodyOf({ max_output_tokens: max_tokens, instructions: system, input: messages });
    const calls = [
      () => timed(gateway, native),
      () => timed({ ...gateway, path: CHAT }, chat),
      () => timed({ ...gateway, path: RESPONSES }, responses),
    ];
    const times = (await inTurns(calls, rounds)).map(({ whole }) => whole);
    const [Messages, Chat, Responses] = times.map((ms) => `${ms.toFixed(2)} (${(ms / times[0]).toFixed(2)})`);
    table[name] = { Messages, Chat, Responses };
  }
  console.log("Through Tidegate: median milliseconds, and in brackets the ratio to the Messages call:");
  console.table(table);
}
