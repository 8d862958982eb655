// A webhook's or a collector's end.
import { until } from "./gateway.mjs";
import { startServer } from "./server.mjs";

/** `answer` can be replaced. It gets the response and the call, and by default says 200. */
export async function startReceiver(t, answer = (response) => response.end()) {
  const receiver = { calls: [], answer };
  const { url } = await startServer(t, async (request, response) => {
    const body = Buffer.concat(await request.toArray().catch(() => [])).toString();
    const call = { url: request.url, headers: request.headers, body, json: JSON.parse(body || "null") };
    receiver.calls.push(call);
    receiver.answer(response, call);
  });
  const received = (count, ms) => until(() => receiver.calls.length >= count && receiver.calls, `${count} calls`, ms);
  return Object.assign(receiver, { url, received });
}

/** The spans of OTLP exports, each with its attributes as an object. */
export const spansIn = (calls) =>
  calls
    .flatMap(({ json }) => json.resourceSpans.flatMap(({ scopeSpans }) => scopeSpans.flatMap(({ spans }) => spans)))
    .map((span) => ({
      ...span,
      attributes: Object.fromEntries(span.attributes.map(({ key, value }) => [key, Object.values(value)[0]])),
    }));
