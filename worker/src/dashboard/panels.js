// The figures and the lists of accounts, keys and requests.
import { byId, clock, count, dollars, element, percent, span } from "./format.js";

/**
 * @typedef {{kind: string, model: string, beta?: string, evidence: string, next_try_secs: number}} Exclusion
 * @typedef {{id: string, provider: string, status: string, cooldown_remaining_secs?: number, last_error?: string,
 *   next_try_secs?: number, exclusions?: Exclusion[]}} Account
 * @typedef {{id: string, name: string, spent_usd: number, budget_usd?: number, budget_period: string}} Key
 * @typedef {{account: string, verdict: string, reason?: string}} Attempt
 * @typedef {{time: number, status: number, key_id: string, route: string, model?: string, attempts?: Attempt[],
 *   duration_ms: number, prompt_tokens: number, output_tokens: number, cost_nano_usd: number | null}} Request
 * @typedef {{requests: number, unpriced_requests: number, cost_usd: number | null, input_tokens: number, output_tokens:
 *   number, cache_read_input_tokens: number, cache_creation_input_tokens: number}} Tally
 * @typedef {{mode: string, strategy: string, in_flight: number, today: Tally, keys: Key[], recent: Request[],
 *   pool: {status: string, accounts_total: number, accounts_available: number, accounts: Account[]}}} Overview
 */

/** @type {Record<string, string>} */
const TONES = {
  healthy: "good",
  available: "good",
  served: "good",
  degraded: "warn",
  cooling_down: "warn",
  throttled: "warn",
  client_left: "warn",
};

/** @param {string} word */
const spaced = (word) => word.replaceAll("_", " ");
/** @param {string} state @param {string} [text] */
const chip = (state, text = spaced(state)) => element("span", `chip ${TONES[state] ?? "bad"}`, text);
/** @param {string} text */
const quiet = (text) => element("span", "quiet", text);

/** @param {string} id @param {HTMLElement[]} rows @param {string} none */
const fill = (id, rows, none) =>
  byId(id).replaceChildren(...(rows.length ? rows : [element("li", "", element("span", "quiet below", none))]));

/** @param {Overview} overview */
export function drawPanels({ mode, strategy, in_flight, today, keys, recent, pool }) {
  byId("state").replaceChildren(chip(pool.status), " ", quiet(spaced(mode === "pool" ? strategy : mode)));
  const prompt = today.input_tokens + today.cache_read_input_tokens + today.cache_creation_input_tokens;
  const figures = [
    ["Accounts available", `${pool.accounts_available} of ${pool.accounts_total}`, ""],
    ["Calls today (UTC)", count(today.requests), `${in_flight} in flight`],
    [
      "Spend today",
      today.cost_usd === null ? "unpriced" : dollars(today.cost_usd),
      today.unpriced_requests ? `${today.unpriced_requests} calls unpriced` : "",
    ],
    [
      "Cache hit rate today",
      prompt ? percent(today.cache_read_input_tokens / prompt) : "–",
      `${count(prompt)} in, ${count(today.output_tokens)} out`,
    ],
  ];
  byId("figures").replaceChildren(
    ...figures.map(([name, value, note]) =>
      element("div", "card", element("dt", "", name), element("dd", "", value, quiet(note))),
    ),
  );
  fill("keys", keys.map(keyRow), "No keys yet. Make one with tidegate keys create.");
  const names = new Map(keys.map(({ id, name }) => [id, name]));
  fill(
    "recent",
    recent.map((request) => requestRow(request, names.get(request.key_id) ?? request.key_id)),
    "No requests yet.",
  );
}

/** @param {Account[]} accounts @param {number} age Seconds since they were read, for the countdowns. */
export function drawAccounts(accounts, age) {
  /** @param {number} secs */
  const left = (secs) => span(Math.max(0, secs - age));
  /** @param {string} why @param {number} [secs] */
  const note = (why, secs) =>
    element("span", "quiet below", secs === undefined ? why : `${why}; next try in ${left(secs)}`);
  const rows = accounts.map(
    ({ id, provider, status, cooldown_remaining_secs: secs, last_error = "", next_try_secs, exclusions = [] }) => {
      const parts = exclusions.filter((exclusion) => describe(exclusion) !== last_error);
      const notes = [
        note(last_error, next_try_secs),
        ...parts.map((exclusion) => note(describe(exclusion), exclusion.next_try_secs)),
      ];
      const state = secs ? chip(status, `back in ${left(secs)}`) : chip(status);
      return element("li", "", element("span", "", element("b", "", id), " ", quiet(provider)), state, ...notes);
    },
  );
  fill("accounts", rows, "No accounts yet. Add one with tidegate accounts add.");
}

/** @param {Exclusion} exclusion */
function describe({ kind, model, beta, evidence }) {
  const what = { model: "not offered", beta: `drops ${beta} for`, breaker: "breaker open for" }[kind] ?? kind;
  return `${what} ${model}: ${evidence}`;
}

/** @param {Key} key */
function keyRow({ name, spent_usd, budget_usd, budget_period }) {
  const budget = budget_usd === undefined ? "" : ` of ${dollars(budget_usd)}`;
  const row = element(
    "li",
    "",
    element("b", "", name),
    element("span", "", dollars(spent_usd), quiet(`${budget} ${budget_period === "day" ? "today" : "this month"}`)),
  );
  if (budget_usd !== undefined) {
    const share = spent_usd >= budget_usd ? 1 : spent_usd / budget_usd;
    const bar = element("div", share === 1 ? "bad" : share > 0.8 ? "warn" : "good");
    bar.style.width = percent(share);
    row.append(element("div", "gauge below", bar));
  }
  return row;
}

/** @param {Request} request @param {string} keyName */
function requestRow(
  { time, status, route, model, attempts = [], duration_ms, prompt_tokens, output_tokens, cost_nano_usd },
  keyName,
) {
  const steps = attempts.flatMap(({ account, verdict, reason = "" }) => [
    "→",
    Object.assign(chip(verdict, verdict === "served" ? account : `${account}: ${spaced(verdict)}`), { title: reason }),
  ]);
  const cost = cost_nano_usd === null ? "unpriced" : dollars(cost_nano_usd / 1e9);
  const used = prompt_tokens ? `${count(prompt_tokens)} in, ${count(output_tokens)} out, ${cost}, ` : "";
  return element(
    "li",
    "",
    quiet(clock(time, { second: "2-digit" })),
    chip(status < 400 ? "served" : "failed", String(status)),
    element("span", "", keyName),
    element("span", "", model ?? route),
    element("span", "steps", ...steps.slice(1)),
    quiet(`${used}${(duration_ms / 1000).toFixed(1)} s`),
  );
}
