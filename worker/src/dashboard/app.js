// Signs in, and keeps the page up to date.
import { drawCharts } from "./charts.js";
import { byId } from "./format.js";
import { drawAccounts, drawPanels } from "./panels.js";

const REFRESH_SECS = 5;
const range = /** @type {HTMLSelectElement} */ (byId("range"));
const field = /** @type {HTMLInputElement} */ (byId("token"));

/** @type {(import("./panels.js").Overview & Parameters<typeof drawCharts>[0]) | undefined} */
let overview;
let [readAt, askedAt] = [0, 0];

/** @param {number} time */
const secondsSince = (time) => Math.round((Date.now() - time) / 1000);

/** @param {string} [problem] */
function draw(problem = "") {
  Object.assign(byId("problem"), { textContent: problem, hidden: !problem });
  byId("sign-in").hidden = Boolean(sessionStorage.token);
  byId("sign-out").hidden = !sessionStorage.token;
  byId("board").hidden = !overview;
  if (!overview) return byId("state").replaceChildren();
  drawPanels(overview);
  drawAccounts(overview.pool.accounts, secondsSince(readAt));
  drawCharts(overview, range.value === "hours" ? "hours" : "minutes");
}

/** @param {string} [problem] */
function signOut(problem) {
  sessionStorage.clear();
  overview = undefined;
  draw(problem);
}

async function refresh() {
  const { token } = sessionStorage;
  if (!token) return draw();
  askedAt = Date.now();
  try {
    const reply = await fetch("/admin/overview", {
      headers: { authorization: `Bearer ${token}` },
      signal: AbortSignal.timeout(20_000),
    });
    const body = await reply.json();
    if (token !== sessionStorage.token) return;
    if (reply.status === 401 || reply.status === 403) return signOut(body.error.message);
    if (!reply.ok) return draw(body.error.message);
    [overview, readAt] = [body, Date.now()];
    draw();
  } catch {
    draw("The gateway does not answer. What is shown may be out of date.");
  }
}

/** A token in the fragment is never sent to a server, and leaves the address bar at once. */
function takeTokenFromAddress() {
  if (location.hash) {
    sessionStorage.token = location.hash.slice(1);
    history.replaceState(null, "", location.pathname);
  }
  refresh();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.token = field.value.trim();
  field.value = "";
  refresh();
});
byId("sign-out").addEventListener("click", () => signOut());
range.addEventListener("change", () => draw());
addEventListener("resize", () => overview && draw());
addEventListener("hashchange", takeTokenFromAddress);
setInterval(() => {
  if (document.hidden || !sessionStorage.token) return;
  if (secondsSince(askedAt) >= REFRESH_SECS) refresh();
  if (overview) drawAccounts(overview.pool.accounts, secondsSince(readAt));
}, 1000);
takeTokenFromAddress();
