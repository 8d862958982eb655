import assert from "node:assert/strict";
import { test } from "node:test";
import { startBrowser } from "./support/browser.mjs";
import { ask, gatewayWith, until } from "./support/gateway.mjs";
import { anthropic, when } from "./support/refusals.mjs";

const MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>';

test("the dashboard shows the pool, keeps names as text, and loads nothing from elsewhere", async (t) => {
  const gateway = await gatewayWith(t, { spent: "no-credit", slow: "throttled", good: "healthy" });
  const headers = { "x-api-key": (await gateway.newKey({ name: MARKUP, budget_usd: 0.002 })).key };
  for (let i = 0; i < 2; i++)
    await gateway.servedBy(ask({ cache_control: { type: "ephemeral" }, system: "x".repeat(1000) }), { headers });
  await gateway.call(ask({ model: MARKUP }));

  const page = await (await startBrowser(t)).newPage();
  const [problems, requested] = [[], []];
  page
    .on("console", (message) => problems.push(message.text()))
    .on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => requested.push(request.url()));
  const reply = await page.goto((await gateway.cli(["dashboard", "--no-open"])).stdout.trim());
  assert.match(reply.headers()["content-security-policy"], /^default-src 'none'; script-src 'self';/);
  await page.locator("#board").waitFor();
  const text = (selector) => page.locator(selector).first().innerText();

  assert.equal(page.url(), `${gateway.url}/admin`);
  assert.match(
    await text("#accounts"),
    /slow[^]*back in [45]m[^]*rate limited[^]*spent[^]*back in (1h 59m|2h 0m)[^]*credit balance is too low/,
  );
  const before = await text("#accounts");
  await until(async () => (await text("#accounts")) !== before, "the countdown to move");
  assert.ok((await text("#keys li")).includes(MARKUP) && (await text("#recent li")).includes(MARKUP));
  assert.deepEqual([await page.locator("#board img").count(), await page.title()], [0, "Tidegate"]);
  assert.match(await text("#keys li"), /\$0.0010 of \$0.0020 this month/);
  assert.match(await page.locator(".gauge > div").getAttribute("style"), /width: (4\d|5\d)%/);
  assert.match(await text("#recent li:last-child"), /spent: out of credit\s*→\s*slow: throttled\s*→\s*good/);
  assert.match(await text("#figures"), /Cache hit rate today\s*49%/);
  for (const range of ["hours", "minutes"]) {
    await page.selectOption("#range", range);
    assert.ok((await page.locator("#traffic rect.good").first().boundingBox()).height > 20);
    assert.ok((await page.locator("#cache circle").count()) > 0);
  }

  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);
  await page.setViewportSize({ width: 360, height: 740 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  assert.deepEqual([problems, requested.filter((url) => !url.startsWith(`${gateway.url}/admin`))], [[], []]);

  await gateway.kill();
  await page.getByText("does not answer").waitFor();
});

test("the dashboard gives the evidence for each exclusion, as text, and its next try", async (t) => {
  const gateway = await gatewayWith(t, {
    revoked: "revoked",
    picky: when("opus", anthropic(403, "permission_error", MARKUP)),
  });
  await gateway.call(ask({ model: "claude-opus-5-5" }));
  await gateway.accountOnce("picky", (view) => view.exclusions);
  const page = await (await startBrowser(t)).newPage();
  await page.goto((await gateway.cli(["dashboard", "--no-open"])).stdout.trim());
  await page.locator("#board").waitFor();
  const text = await page.locator("#accounts").innerText();
  assert.ok(text.includes(`not offered claude-opus-5-5: ${MARKUP} (HTTP 403); next try in `), text);
  assert.match(text, /authentication failed.*next try in \d+s/);
});

test("without a token the dashboard shows nothing, and says when one is wrong", async (t) => {
  const gateway = await gatewayWith(t, { private: "healthy" });
  const page = await (await startBrowser(t)).newPage();
  await page.goto(`${gateway.url}/admin`);
  const signIn = (token) => page.fill("#token", token).then(() => page.press("#token", "Enter"));
  await signIn("wrong");
  await page.getByRole("alert").getByText("wrong admin token").waitFor();
  assert.ok(!(await page.content()).includes("private"));
  await signIn((await gateway.cli(["read-token"])).stdout);
  await page.getByText("private").waitFor();
  await page.click("#sign-out");
  assert.deepEqual(
    [await page.locator("#board").isVisible(), await page.evaluate(() => sessionStorage.length)],
    [false, 0],
  );
});
