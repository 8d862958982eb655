// For each line of stdin, streams a reply with one client that has no key, and prints the text or the error.
import { createInterface } from "node:readline";
import Anthropic from "@anthropic-ai/sdk";

const ASK = { model: "claude-sonnet-5-5", max_tokens: 64 };

const client = new Anthropic({ timeout: 30_000 });
for await (const prompt of createInterface({ input: process.stdin })) {
  const refused = (error) => `refused ${error.status ?? error.statusCode}`;
  console.log(
    await client.messages
      .stream({ ...ASK, messages: [{ role: "user", content: prompt }] })
      .finalText()
      .catch(refused),
  );
}
