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

  /** @param {string} id */
  find(id) {
    if (!this.items.has(id)) throw new Refusal(404, "not_found_error", `Not found: ${id}`);
    return this.items.get(id);
  }

  /** @param {string} filename @param {Buffer} content @param {boolean} downloadable */
  addFile(filename, content, downloadable) {
    const shown = { type: "file", id: newId("file"), filename, size_bytes: content.length, mime_type: "text/plain", downloadable, created_at: new Date().toISOString() };
    this.items.set(shown.id, { shown, sha256: createHash("sha256").update(content).digest("hex"), content: downloadable && content });
    return shown;
  }

  /** The reply to a valid request. Code execution makes a container and a file. @param {any} request */
  message(request) {
    const blocks = request.messages.flatMap((/** @type {any} */ message) => message.content);
    for (const id of [request.container, ...blocks.map((/** @type {any} */ block) => block.source?.file_id ?? block.file_id)]) if (id) this.find(id);
    if (!request.tools?.[0]?.type?.startsWith("code_execution")) return messageFor(request);
    const container = { id: request.container ?? newId("container") };
    this.items.set(container.id, {});
    const output = { type: "bash_code_execution_output", file_id: this.addFile("made.txt", Buffer.from("made by code"), true).id };
    const content = [{ type: "bash_code_execution_tool_result", tool_use_id: "srvtoolu_1", content: { type: "bash_code_execution_result", content: [output] } }];
    return { ...messageFor({ ...request, tools: [] }), container, content };
  }

  /** @param {string} method @param {Call} call @returns {Promise<unknown>} JSON, or the bytes of a download. */
  async answer(method, call) {
    const [, collection, id, leaf] = call.url.split("?")[0].match(/^\/v1\/(files|messages\/batches)(?:\/([^/]+))?(?:\/(\w+))?$/) ?? [];
    switch (`${method} ${collection} ${id ? (leaf ?? "item") : ""}`.trim()) {
      case "POST files": {
        const headers = { "content-type": String(call.headers["content-type"]) };
        const file = (await new Response(/** @type {any} */ (call.body), { headers }).formData().catch(() => undefined))?.get("file");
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
      const message = this.message(checkBody(Buffer.from(JSON.stringify(params)), call.headers, false));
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
      Object.assign(item.shown, { processing_status: "ended", results_url: `https://upstream.example/v1/messages/batches/${item.shown.id}/results` });
    }
  }
}
