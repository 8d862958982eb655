// An MCP server on standard input and output, with one tool.
import { createInterface } from "node:readline";

const inputSchema = { type: "object", properties: { city: { type: "string" } } };
const METHODS = {
  initialize: ({ protocolVersion }) => ({
    protocolVersion,
    capabilities: { tools: {} },
    serverInfo: { name: "sky", version: "1" },
  }),
  "tools/list": () => ({ tools: [{ name: "weather", inputSchema, annotations: { readOnlyHint: true } }] }),
  "tools/call": (call) => ({ content: [{ type: "text", text: `rain in ${call.arguments.city}` }] }),
};

for await (const line of createInterface(process.stdin)) {
  const { id, method, params } = JSON.parse(line);
  const answer = method in METHODS ? { result: METHODS[method](params) } : { error: { code: -32601, message: method } };
  if (id !== undefined) console.log(JSON.stringify({ jsonrpc: "2.0", id, ...answer }));
}
