// Simulated replies, whole and as events.

export const REPLY = "Hello from the simulated upstream.";

/** @param {string} type @param {object} [rest] */
export const event = (type, rest) => `event: ${type}\ndata: ${JSON.stringify({ type, ...rest })}\n\n`;

/** @param {any} request A valid request. One that offers a tool gets a call to it, until it sends the result. */
export function messageFor(request) {
  const last = request.messages.at(-1).content;
  const result = Array.isArray(last) && last.find((block) => block.type === "tool_result");
  const useTool = request.tools?.length && !result;
  /** @type {any[]} */
  const content = useTool
    ? [{ type: "tool_use", id: "toolu_simulated", name: request.tools[0].name, input: { city: "Zürich" } }]
    : [{ type: "text", text: result ? `The tool said ${result.content}` : REPLY }];
  const input_tokens = Math.ceil(JSON.stringify([request.system, request.tools, request.messages]).length / 4);
  return {
    id: "msg_simulated",
    type: "message",
    role: "assistant",
    model: request.model,
    content,
    stop_reason: useTool ? "tool_use" : "end_turn",
    stop_sequence: null,
    usage: { input_tokens, output_tokens: 15 },
  };
}

/** @param {any} message */
export function* eventsOf({ content, stop_reason, usage, ...rest }) {
  yield event("message_start", {
    message: { ...rest, content: [], stop_reason: null, usage: { ...usage, output_tokens: 1 } },
  });
  yield event("ping");
  for (const [index, block] of content.entries()) {
    const { text, input } = block;
    yield event("content_block_start", {
      index,
      content_block: { ...block, ...(text && { text: "" }), ...(input && { input: {} }) },
    });
    for (const piece of (text ?? JSON.stringify(input) ?? "").match(/.{1,6}/g) ?? []) {
      const delta = text ? { type: "text_delta", text: piece } : { type: "input_json_delta", partial_json: piece };
      yield event("content_block_delta", { index, delta });
    }
    yield event("content_block_stop", { index });
  }
  yield event("message_delta", {
    delta: { stop_reason, stop_sequence: null },
    usage: { output_tokens: usage.output_tokens },
  });
  yield event("message_stop");
}
