// Streams that a test writes and reads event by event.
import { event } from "../upstream/messages.mjs";
import { ask } from "./gateway.mjs";

export const STREAM = ask({ stream: true });
export const START = event("message_start", {
  message: { id: "msg_scripted", usage: { input_tokens: 4, output_tokens: 1 } },
});
export const DELTA = event("content_block_delta", { index: 0, delta: { type: "input_json_delta", partial_json: "{" } });
export const OVERLOADED = event("error", { error: { type: "overloaded_error", message: "Overloaded" } });
export const STOP = event("message_stop");
export const LAST = event("message_delta", { usage: { output_tokens: 77 } }) + STOP;
export const open = (response) => response.writeHead(200, { "content-type": "text/event-stream" });
export const verdicts = (line) => line.attempts.map(({ verdict }) => verdict);

/** Collects a reply in the background, so that a test can wait for its parts. */
export function follow(reply) {
  const seen = { text: "" };
  seen.done = (async () => {
    for await (const text of reply.body.pipeThrough(new TextDecoderStream())) seen.text += text;
  })();
  return seen;
}
