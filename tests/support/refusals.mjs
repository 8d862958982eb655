// Scripts for the simulated upstream that refuse in each provider's envelope.
import { sendJson } from "../upstream/anthropic.mjs";

export const anthropic = (status, type, message, code, headers) => (response) =>
  sendJson(
    response,
    status,
    { type: "error", error: { type, message, ...(code && { details: { error_code: code } }) } },
    headers,
  );
export const google = (code, status, message) => (response) =>
  sendJson(response, code, [{ error: { code, status, message } }]);
export const azure = (status, code, message) => (response) => sendJson(response, status, { error: { code, message } });
export const aws = (status, name, message) => (response) =>
  sendJson(response, status, { message }, { "x-amzn-errortype": name });

/** Refuses the calls whose body has `text`, and serves the rest. */
export const when = (text, refuse) => (response, call) => (call.body.includes(text) ? refuse(response) : "pass");
