// Calls to a gateway that a script has started or deployed.

/** @param {string | undefined} token */
export const bearer = (token) => (token ? { authorization: `Bearer ${token}` } : undefined);

/**
 * @param {string} url
 * @param {string | undefined} token
 * @param {{method: string, body: object}} [change]
 * @returns {Promise<any>} The reply's JSON.
 */
export async function callGateway(url, token, change) {
  const reply = await fetch(url, {
    method: change?.method,
    body: JSON.stringify(change?.body),
    headers: bearer(token),
    redirect: "error",
    signal: AbortSignal.timeout(20_000),
  });
  const answer = await reply.json();
  if (!reply.ok) throw new Error(`${url} answered HTTP ${reply.status}: ${answer.error?.message}`);
  return answer;
}

/**
 * Empty if the gateway does not answer.
 * @param {string | undefined} url
 * @param {string | undefined} token
 */
export const health = async (url, token) => (url ? callGateway(`${url}/health`, token).catch(() => ({})) : {});
