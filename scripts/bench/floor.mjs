// The least that any Worker in front of the upstream can do.
export default {
  /** @param {Request} request @param {{UPSTREAM: string}} env */
  fetch: (request, env) => fetch(`${env.UPSTREAM}/v1/messages`, request),
};
