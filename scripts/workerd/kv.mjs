// Standalone workerd turns KV calls into HTTP requests. This Worker answers those that Tidegate makes.

/** @typedef {import("@cloudflare/workers-types/index.ts").DurableObjectState} State */

const PAGE_SIZE = 1000;

export class Store {
  /** @param {State} state */
  constructor(state) {
    this.storage = state.storage;
  }

  /** @param {Request} request */
  async fetch(request) {
    const url = new URL(request.url);
    const key = decodeURIComponent(url.pathname.slice(1));
    if (request.method === "PUT") {
      await this.storage.put(key, await request.text());
    } else if (request.method === "DELETE") {
      await this.storage.delete(key);
    } else if (key) {
      const value = await this.storage.get(key);
      return typeof value === "string" ? new Response(value) : new Response(null, { status: 404 });
    } else {
      const prefix = url.searchParams.get("prefix") ?? "";
      const startAfter = url.searchParams.get("cursor") ?? undefined;
      const names = [...(await this.storage.list({ prefix, startAfter, limit: PAGE_SIZE })).keys()];
      const keys = names.map((name) => ({ name }));
      return Response.json({ keys, list_complete: names.length < PAGE_SIZE, cursor: names.at(-1) });
    }
    return new Response();
  }
}

export default {
  /**
   * @param {Request} request
   * @param {{STORE: {getByName(name: string): Store}}} env
   */
  fetch: (request, env) => env.STORE.getByName("vault").fetch(request),
};
