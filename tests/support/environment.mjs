// Importing this clears what could point a client at a real vendor, a proxy or the developer's own gateway.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

for (const name of Object.keys(process.env)) {
  if (
    /^(ANTHROPIC|CLAUDE|OPENAI|CODEX|AWS|AZURE|GOOGLE|GCLOUD|CLOUDSDK|CLOUDFLARE|TIDEGATE(?!_CACHE))_|_proxy$/i.test(
      name,
    )
  )
    delete process.env[name];
}

const root = mkdtempSync(join(tmpdir(), "tidegate-test-"));
process.on("exit", () => rmSync(root, { recursive: true, force: true }));

export const scratch = () => mkdtempSync(join(root, "t-"));

process.env.TIDEGATE_CONFIG_DIR = scratch();
process.env.DBUS_SESSION_BUS_ADDRESS = `unix:path=${join(root, "no-bus")}`;
