// Keeps the page up to date, and says when it is not.

import { Unauthorized, ask, hasToken, useToken } from "./api.js";
import { byId, duration, show } from "./dom.js";
import { showCertificates, showEvents, showHistory } from "./journal.js";
import { showNodes } from "./nodes.js";
import { showRoutes, testRoute } from "./routes.js";
import { showSummary } from "./summary.js";
import { showUpstreams } from "./upstreams.js";

const REFRESH_MS = 1500;
const STALE_SECONDS = 5;

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
let answeredAt = performance.now();
let answeredBy = "the node";
let shownRevision = -1;
/** Only the latest refresh draws, and plans the next. */
let turn = 0;

async function refresh() {
  const mine = ++turn;
  try {
    /** @type {[Overview, {upstreams: Record<string, Upstream>}]} */
    const [overview, { upstreams }] = await Promise.all([
      ask(`admin/overview?routes=${encodeURIComponent(byId("route-filter").value)}`),
      ask("admin/upstreams"),
    ]);
    if (mine === turn) {
      draw(overview, upstreams);
      await followHistory(overview.cluster);
    }
  } catch (error) {
    if (error instanceof Unauthorized) {
      return askForToken();
    }
    console.warn(error);
  }
  setTimeout(() => mine === turn && refresh(), REFRESH_MS);
}

/**
 * @param {Overview} overview
 * @param {Record<string, Upstream>} upstreams
 */
function draw(overview, upstreams) {
  [answeredAt, answeredBy] = [performance.now(), overview.cluster.node];
  [main.hidden, byId("login").hidden] = [false, true];
  showSummary(overview, [...showNodes(overview), ...showUpstreams(overview, upstreams), ...showCertificates(overview)]);
  showRoutes(overview);
  showEvents(overview);
  showFreshness();
}

/** @param {ClusterStatus} cluster */
async function followHistory(cluster) {
  if (cluster.revision !== shownRevision) {
    /** @type {{revisions: Revision[]}} */
    const { revisions } = await ask("admin/history?stale&diff&limit=10&changes=50");
    shownRevision = revisions.length > 0 ? revisions[0].revision : 0;
    showHistory(revisions);
  }
}

function showFreshness() {
  const age = (performance.now() - answeredAt) / 1000;
  const isStale = age > STALE_SECONDS && byId("login").hidden;
  main.classList.toggle("stale", isStale);
  byId("stale").hidden = !isStale;
  show("stale", isStale ? `✕ Stale: ${answeredBy} has stopped answering. Try another node's address.` : null);
  show("freshness", main.hidden ? null : `${isStale ? `${duration(age)} old` : "Live"}, as ${answeredBy} sees it`);
  if (isStale) {
    document.title = "✕ Stale · Covey";
  }
}

function askForToken() {
  [main.hidden, byId("login").hidden] = [true, false];
  show("login-problem", hasToken() ? "✕ The node refused that token." : null);
  byId("token").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot carry more, and no token has more.
  useToken(byId("token").value.replace(/[^!-~]/g, ""));
  byId("token").value = "";
  refresh();
});
byId("tester").addEventListener("submit", (event) => {
  event.preventDefault();
  testRoute();
});
["route-filter", "upstream-filter"].forEach((id) => byId(id).addEventListener("input", refresh));
setInterval(showFreshness, 500);
refresh();
