import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import Anthropic from "@anthropic-ai/sdk";
import { startBrowser } from "./support/browser.mjs";
import { scratch } from "./support/environment.mjs";
import { ask, gatewayWith, until } from "./support/gateway.mjs";
import { approve, startIdentityProvider } from "./support/identity-provider.mjs";
import { startTokenServer } from "./support/token-server.mjs";
import { REPLY } from "./upstream/messages.mjs";

function fileWith(content, mode) {
  const path = join(scratch(), "file");
  writeFileSync(path, typeof content === "string" ? content : JSON.stringify(content), { mode });
  return path;
}

/** Starts `accounts login`, with a "browser" that only records its URL. */
async function beginLogin(t, gateway, args, env) {
  const browser = fileWith('#!/bin/sh\nprintf %s "$1" > "$0.url"\n', 0o700);
  const done = gateway.cli(["accounts", "login", ...args, "--base-url", gateway.upstream.url], {
    input: null,
    env: { BROWSER: browser, ...env },
  });
  t.after(() => done.child.kill());
  let said = "";
  done.child.stderr.on("data", (text) => (said += text));
  await until(() => /code_challenge_method.*\n|error/.test(said), "the authorization URL");
  assert.doesNotMatch(said, /error/);
  const url = new URL(said.match(/http\S+/)[0]);
  const opened = () =>
    until(() => existsSync(`${browser}.url`) && readFileSync(`${browser}.url`, "utf8"), "the browser");
  return { done, url, opened, redirect: url.searchParams.get("redirect_uri"), state: url.searchParams.get("state") };
}

async function assertServesAcrossExpiry(gateway, identity) {
  const client = new Anthropic({ baseURL: gateway.url, apiKey: gateway.key, maxRetries: 0 });
  for (const pause of [0, 4100, 4100]) {
    await sleep(pause);
    assert.equal((await client.messages.create(ask())).content[0].text, REPLY);
  }
  assert.equal(new Set(gateway.upstream.calls.map(({ key }) => key)).size, 3);
  assert.deepEqual(identity.grants.slice(0, 3), ["authorization_code", "refresh_token", "refresh_token"]);
}

test("the CLI signs in through Chromium, past a busy port and stray requests, and keeps no token", async (t) => {
  const gateway = await gatewayWith(t);
  const identity = await startIdentityProvider(t, gateway.upstream, {
    redirect: "http://127.0.0.1",
    secret: "client-secret",
  });
  const busy = createServer().listen(0, "127.0.0.1");
  await once(busy, "listening");
  t.after(() => busy.close());
  const clientFile = fileWith({
    installed: { client_id: "operator", client_secret: "client-secret", project_id: "my-project" },
  });
  const home = scratch();
  const args = ["vertex", "--client-file", clientFile, "--port", String(busy.address().port), ...identity.flags];
  const login = await beginLogin(t, gateway, args, { TIDEGATE_CONFIG_DIR: home, HOME: home });
  assert.notEqual(new URL(login.redirect).port, String(busy.address().port));
  for (const stray of ["/favicon.ico", "/?code=x&state=wrong", "/?error=access_denied"])
    assert.equal((await fetch(login.redirect + stray)).status, 404);

  const browser = await startBrowser(t);
  const page = await browser.newPage();
  await page.goto(await login.opened());
  await page.fill("[name=login]", "operator");
  await page.fill("[name=password]", "any");
  await page.getByRole("button", { name: "Sign-in" }).click();
  await page.getByRole("button", { name: "Continue" }).click();
  await page.getByText("You can close this tab").waitFor();

  const { code, stderr } = await login.done;
  assert.equal(code, 0, stderr);
  assert.deepEqual(readdirSync(home), []);
  await assertServesAcrossExpiry(gateway, identity);
  assert.match(gateway.upstream.calls[0].url, /projects\/my-project\/locations\/global/);
});

test("the CLI signs in by --manual, as a public client", async (t) => {
  const gateway = await gatewayWith(t);
  const identity = await startIdentityProvider(t, gateway.upstream, { redirect: "http://localhost" });
  const login = await beginLogin(t, gateway, [
    "foundry",
    "--manual",
    "--resource",
    "res",
    "--client-id",
    "operator",
    ...identity.flags,
  ]);
  assert.equal(login.redirect, "http://localhost:54545");
  login.done.child.stdin.end(`${await approve(login.url.href)}\n`);
  const { code, stderr } = await login.done;
  assert.equal(code, 0, stderr);
  await assertServesAcrossExpiry(gateway, identity);
});

test("a denial shows the vendor's reason, and a Claude.ai login is refused", async (t) => {
  const gateway = await gatewayWith(t);
  const client = ["--project", "p", "--client-id", "client", "--port", "0"];
  const login = await beginLogin(t, gateway, ["vertex", ...client, "--authorize-url", gateway.upstream.url]);
  await fetch(`${login.redirect}/?error=access_denied&error_description=Admin+said+no&state=${login.state}`);
  assert.match((await login.done).stderr, /denied: access_denied: Admin said no/);
  for (const args of [
    ["anthropic"],
    ["vertex", "--manual", ...client, "--authorize-url", "https://claude.ai/oauth/authorize"],
  ]) {
    assert.match((await gateway.cli(["accounts", "login", ...args])).stderr, /subscription.*reserved/);
  }
  assert.equal(await gateway.account("vertex"), undefined);
});

test("an exchange gets three tries, and replacing an account needs consent and keeps its settings", async (t) => {
  const gateway = await gatewayWith(t);
  const tokens = await startTokenServer(t, gateway.upstream);
  await gateway.addVertex("vertex", tokens.auth(), { priority: 7 });
  const login = (...args) =>
    gateway.cli(
      ["accounts", "login", "vertex", "--manual", "--client-id", "client", "--token-url", tokens.url, ...args],
      { input: "4%2Fcode\n" },
    );
  assert.equal((await login()).code, 5);

  tokens.failures = Array(5).fill([503, {}]);
  assert.match((await login("--replace")).stderr, /token server is unavailable/);
  assert.equal(tokens.requests.length, 3);
  assert.equal((await login("--replace")).code, 0);
  assert.equal((await gateway.account("vertex")).priority, 7);
  await gateway.servedBy();
  assert.equal(tokens.requests.length, 6);
});

test("the admin API signs in alone; its state outlives a restart and is good for one use", async (t) => {
  const gateway = await gatewayWith(t);
  const identity = await startIdentityProvider(t, gateway.upstream, { redirect: "http://127.0.0.1" });
  const endpoints = { authorize_url: `${identity.url}/auth`, token_url: `${identity.url}/token`, scope: "openid" };
  const request = {
    id: "gcp",
    provider: "vertex",
    project: "p",
    base_url: gateway.upstream.url,
    client_id: "operator",
    ...endpoints,
  };
  const begin = (body) => gateway.admin("POST", "/admin/accounts/init-oauth", body);
  assert.match((await begin({ ...request, project: undefined })).body.error.message, /^project:/);
  const { account_id, authorization_url, instructions } = (await begin(request)).body;
  assert.match(instructions, /complete-oauth/);
  await gateway.kill();
  await gateway.start();

  const { searchParams } = new URL(await approve(authorization_url));
  const complete = async (state) =>
    (
      await gateway.admin("POST", "/admin/accounts/complete-oauth", {
        account_id,
        code: `${searchParams.get("code")}#${state}`,
      })
    ).status;
  assert.deepEqual(
    [await complete("wrong"), await complete(searchParams.get("state")), await complete(searchParams.get("state"))],
    [400, 201, 404],
  );
  assert.equal(await gateway.servedBy(), "gcp");
  assert.equal((await begin(request)).status, 409);
});

test("accounts import recognises each kind of credential file, and each then serves", async (t) => {
  const gateway = await gatewayWith(t);
  const tokens = await startTokenServer(t, gateway.upstream);
  const { publicKey, privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  tokens.publicKey = publicKey;
  const private_key = privateKey.export({ type: "pkcs8", format: "pem" });
  const files = {
    "service-account": [
      {
        type: "service_account",
        project_id: "p",
        private_key,
        private_key_id: "k1",
        client_email: "gateway@p.example",
        token_uri: tokens.url,
      },
    ],
    gcloud: [
      {
        type: "authorized_user",
        client_id: "client",
        client_secret: "s",
        refresh_token: tokens.refresh,
        quota_project_id: "billed",
      },
      "--token-url",
      tokens.url,
    ],
    entra: [
      { appId: "client", password: "client-secret", tenant: "tenant" },
      "--resource",
      "res",
      "--token-url",
      tokens.url,
    ],
    key: [`\ufeff"${gateway.upstream.issueKey("healthy").replace("sk-ant-", "")}"\r\n`, "--resource", "res"],
  };
  gateway.upstream.trust((key) => key.startsWith("api03-") && "healthy");
  for (const [id, [content, ...flags]] of Object.entries(files)) {
    const { code, stderr } = await gateway.cli([
      "accounts",
      "import",
      fileWith(content),
      "--id",
      id,
      "--base-url",
      gateway.upstream.url,
      ...flags,
    ]);
    assert.equal(code, 0, stderr);
    assert.equal(await gateway.servedBy(), id);
    await gateway.admin("DELETE", `/admin/accounts/${id}`);
  }
  const [header, { iat, exp, ...claims }] = tokens.requests[0].assertion
    .split(".")
    .slice(0, 2)
    .map((part) => JSON.parse(Buffer.from(part, "base64url")));
  assert.deepEqual([header, exp - iat], [{ alg: "RS256", typ: "JWT", kid: "k1" }, 3600]);
  assert.deepEqual(claims, {
    iss: "gateway@p.example",
    aud: "https://oauth2.googleapis.com/token",
    scope: "https://www.googleapis.com/auth/cloud-platform",
  });
  assert.equal(gateway.upstream.calls[1].headers["x-goog-user-project"], "billed");

  for (const [content, message] of [
    [{ installed: {} }, /--client-file/],
    [{ type: "external_account" }, /must be a Google/],
    ["{ x", /line 1/],
    ["sk-ant-oat01-made-up", /subscription/],
  ]) {
    const { code, stderr } = await gateway.cli(["accounts", "import", fileWith(content)]);
    assert.deepEqual([code, message.test(stderr)], [2, true], stderr);
  }
});
