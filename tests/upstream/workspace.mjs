// The files and batches of one simulated workspace. No other workspace can see them.
import { createHash, randomBytes } from "node:crypto";
import { messageFor } from "./messages.mjs";
import { Refusal, checkBody, demand } from "./rules.mjs";

/** @typedef {import("./anthropic.mjs").Call} Call */

/** @param {string} prefix */
const newId = (prefix) => `${prefix}_${randomBytes(12).toString("hex")}`;

export class Workspace {
  /** @type {Map<string, any>} */
  items = new Map();

  /** The tokens of the longest prompt that each conversation has written. @type {Map<string, number>} */
  cache = new Map();
  /** What this workspace has billed. */
  ledger = {
    requests: 0,
    input_tokens: 0,
    output_tokens: 0,
    cache_read_input_tokens: 0,
    cache_write_5m_tokens: 0,
    cache_write_1h_tokens: 0,
  };

  /** Splits a reply's input as a prompt cache would, and bills it. @param {any} request @param {any} message */
  billed(request, message) {
    const { usage } = message;
    if (request.cache_control) {
      const opening = JSON.stringify([request.model, request.system, request.messages[0]]);
      const read = Math.min(this.cache.get(opening) ?? 0, usage.input_tokens - 4);
      const written = usage.input_tokens - 4 - read;
      const lifetime = request.cache_control.ttl ?? "5m";
      this.cache.set(opening, read + written);
      const cache_creation = {
        ephemeral_5m_input_tokens: 0,
        ephemeral_1h_input_tokens: 0,
        [`ephemeral_${lifetime}_input_tokens`]: written,
      };
      Object.assign(usage, {
        input_tokens: 4,
        cache_read_input_tokens: read,
        cache_creation_input_tokens: written,
        cache_creation,
      });
      this.ledger.cache_read_input_tokens += read;
      this.ledger[lifetime === "1h" ? "cache_write_1h_tokens" : "cache_write_5m_tokens"] += written;
    }
    this.ledger.requests++;
    this.ledger.input_tokens += usage.input_tokens;
    this.ledger.output_tokens += usage.output_tokens;
    return message;
  }

  /** @param {string} id */
  find(id) {
    if (!this.items.has(id)) throw new Refusal(404, "not_found_error", `Not found: ${id}`);
    return this.items.get(id);
  }

  /** @param {string} filename @param {Buffer} content @param {boolean} downloadable */
  addFile(filename, content, downloadable) {
    const shown = {
      type: "file",
      id: newId("file"),
      filename,
      size_bytes: content.length,
      mime_type: "text/plain",
      downloadable,
      created_at: new Date().toISOString(),
    };
    this.items.set(shown.id, {
      shown,
      sha256: createHash("sha256").update(content).digest("hex"),
      content: downloadable && content,
    });
    return shown;
  }

  /** The reply to a valid request. Code execution makes a container and a file. @param {any} request */
  message(request) {
    const blocks = request.messages.flatMap((/** @type {any} */ message) => message.content);
    for (const id of [
      request.container,
      request.thread?.previous_message_id,
      ...blocks.map((/** @type {any} */ block) => block.source?.file_id ?? block.file_id),
    ])
      if (id) this.find(id);
    if (request.thread) {
      const id = newId("msg");
      this.items.set(id, {});
      return { ...messageFor(request), id };
    }
    if (!request.tools?.[0]?.type?.startsWith("code_execution")) return messageFor(request);
    const container = { id: request.container ?? newId("container") };
    this.items.set(container.id, {});
    const output = {
      type: "bash_code_execution_output",
      file_id: this.addFile("made.txt", Buffer.from("made by code"), true).id,
    };
    const content = [
      {
        type: "bash_code_execution_tool_result",
        tool_use_id: "srvtoolu_1",
        content: { type: "bash_code_execution_result", content: [output] },
      },
    ];
    return { ...messageFor({ ...request, tools: [] }), container, content };
  }

  /** @param {string} method @param {Call} call @returns {Promise<unknown>} JSON, or the bytes of a download. */
  async answer(method, call) {
    const [, collection, id, leaf] =
      call.url.split("?")[0].match(/^\/v1\/(files|messages\/batches)(?:\/([^/]+))?(?:\/(\w+))?$/) ?? [];
    if (id && id.startsWith("file_") !== (collection === "files")) this.find("");
    switch (`${method} ${collection} ${id ? (leaf ?? "item") : ""}`.trim()) {
      case "POST files": {
        const headers = { "content-type": String(call.headers["content-type"]) };
        const file = (
          await new Response(/** @type {any} */ (call.body), { headers }).formData().catch(() => undefined)
        )?.get("file");
        if (!(file instanceof File)) throw new Refusal(400, "invalid_request_error", "file: Field required");
        return this.addFile(file.name, Buffer.from(await file.arrayBuffer()), false);
      }
      case "POST messages/batches":
        return this.addBatch(call);
      case "GET files item":
      case "GET messages/batches item":
        return this.find(id).shown;
      case "GET files content":
      case "GET messages/batches results":
        demand(this.find(id).content, "There is nothing to download");
        return this.find(id).content;
      case "POST messages/batches cancel":
        return Object.assign(this.find(id).shown, { processing_status: "canceling" });
      case "DELETE files item":
      case "DELETE messages/batches item": {
        const { type, processing_status = "ended" } = this.find(id).shown;
        demand(processing_status === "ended", "A batch must end before it is deleted");
        this.items.delete(id);
        return { id, type: `${type}_deleted` };
      }
      default:
        throw new Refusal(404, "not_found_error", "Not found");
    }
  }

  /** @param {Call} call */
  addBatch(call) {
    /** @type {{custom_id: string, params: unknown}[]} */
    const requests = JSON.parse(call.body.toString()).requests;
    const lines = requests.map(({ custom_id, params }) => {
      const request = checkBody(Buffer.from(JSON.stringify(params)), call.headers, false);
      const message = this.billed(request, this.message(request));
      return JSON.stringify({ custom_id, result: { type: "succeeded", message } });
    });
    const shown = { type: "message_batch", id: newId("msgbatch"), processing_status: "in_progress", results_url: null };
    this.items.set(shown.id, { shown, lines });
    return shown;
  }

  endBatches() {
    for (const item of this.items.values()) {
      if (!item.lines) continue;
      item.content = Buffer.from(item.lines.join("\n"));
      Object.assign(item.shown, {
        processing_status: "ended",
        results_url: `https://upstream.example/v1/messages/batches/${item.shown.id}/results`,
      });
    }
  }
}
