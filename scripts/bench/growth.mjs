// How the time of a call grows with the pool, and with the body.
import { CHAT, body, inParallel, inTurns, post, timed } from "./load.mjs";
import * as start from "./targets.mjs";

const CONVERSATIONS = 100_000;
/** Enough to fill a history of the default size twice. */
const MAX_CALLS = 800_000;

export async function growth() {
  const upstream = await start.upstream();
  const [small, large] = [
    await start.tidegate(upstream, { keys: 10 }),
    await start.tidegate(upstream, { accounts: 100, keys: 10_000 }),
  ];
  const sent = body(1);
  /** @param {typeof small} gateway @param {number} conversation */
  const turn = (gateway, conversation) =>
    timed(gateway, sent, {
      "x-api-key": gateway.keys[conversation % gateway.keys.length],
      "x-tidegate-session": String(conversation),
    });
  const first = (await post(large, sent)).resume().headers["x-tidegate-request-id"];
  await inParallel(CONVERSATIONS, 32, (i) => turn(large, i));
  // The history is full once it has dropped its first record.
  const hasFirst = () => large.admin("GET", `requests/${first}`).then(Boolean, () => false);
  let calls = CONVERSATIONS;
  for (; await hasFirst(); calls += CONVERSATIONS / 10) {
    if (calls > MAX_CALLS) throw new Error("the history does not fill");
    await inParallel(CONVERSATIONS / 10, 64, (i) => turn(large, (calls + i) % CONVERSATIONS));
  }
  console.log(`The history was full after ${calls} calls.`);
  // So that both have run their code often enough for it to be optimised.
  await inParallel(CONVERSATIONS / 5, 16, (i) => turn(small, i % 10));

  const any = (/** @type {number} */ count) => Math.floor(Math.random() * count);
  const [few, many] = await inTurns([() => turn(small, any(10)), () => turn(large, any(CONVERSATIONS))], 2000);
  console.log(`4 accounts, 10 keys: ${few.whole.toFixed(2)} ms`);
  console.log(
    `100 accounts, 10,000 keys, 100,000 conversations, a full history: ${many.whole.toFixed(2)} ms (${(many.whole / few.whole).toFixed(2)})`,
  );

  const bodies = [1000, 4000, 16_000, 28_000].map((turns) => body(turns, { model: "claude-sonnet-4-6" }));
  const times = await inTurns(
    [small, { ...small, path: CHAT }].flatMap((route) => bodies.map((sized) => () => timed(route, sized))),
    10,
  );
  console.table(
    bodies.map(({ length }, i) => ({
      MB: (length / 1e6).toFixed(1),
      ms: times[i].whole.toFixed(0),
      "ms/MB": ((times[i].whole * 1e6) / length).toFixed(1),
      "Chat ms/MB": ((times[bodies.length + i].whole * 1e6) / length).toFixed(1),
    })),
  );
}
