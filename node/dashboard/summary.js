// The top of the page: whether the cluster is well, and if not, where.

import { SIGNS, h, number, plural, show } from "./dom.js";
import { errorShare, rate } from "./routes.js";

const MOST_FINDINGS = 6;

/**
 * @param {Overview} overview
 * @param {Finding[]} findings from the other views
 */
export function showSummary(overview, findings) {
  const { cluster, traffic } = overview;
  const errors = errorShare(traffic);
  if (errors >= 0.01) {
    findings.push({ tone: "warn", text: `${number(100 * errors)}% of requests get a 5xx.` });
  }
  findings.sort((a, b) => Number(b.tone === "bad") - Number(a.tone === "bad"));
  const [tone, headline, explanation] = verdict(cluster, findings);
  const lines = findings.slice(0, MOST_FINDINGS).map((finding) => finding.text);
  if (findings.length > MOST_FINDINGS) {
    lines.push(`And ${findings.length - MOST_FINDINGS} more, below.`);
  }
  const list = lines.length > 0 ? h("ul", ...lines.map((line) => h("li", line))) : null;
  show("verdict", h(`div.banner.${tone}`, h("strong", `${SIGNS[tone]} ${headline}`), h("p", explanation), list));
  document.title = `${SIGNS[tone]} ${headline} · Covey`;

  const members = cluster.nodes.filter((node) => node.role !== "waiting").length;
  const tolerance = cluster.failure_tolerance;
  show(
    "tiles",
    tile("Leader", cluster.leader || "none", cluster.leader ? null : "bad"),
    cluster.leader
      ? tile("Quorum can take", tolerance > 0 ? plural(tolerance, "failure") : "no failure", tolerance > 0 ? null : "warn")
      : tile("Quorum", "lost", "bad"),
    tile(`Serving revision ${cluster.revision}`, `${cluster.serving} of ${members}`, cluster.serving < members ? "warn" : null),
    tile("Requests a second", number(rate(traffic, overview.step_seconds)), null),
  );
}

/**
 * @param {ClusterStatus} cluster
 * @param {Finding[]} findings
 * @returns {[Tone, string, string]}
 */
function verdict(cluster, findings) {
  if (cluster.waiting) {
    return ["bad", "Not a member", `${cluster.node} is ${cluster.waiting}.`];
  }
  if (!cluster.leader) {
    return ["bad", "No quorum", `${cluster.node} can reach no leader. Traffic goes on, and config changes are refused.`];
  }
  if (cluster.revision === 0) {
    return ["warn", "No config yet", "Give the cluster one with covey apply."];
  }
  if (findings.length === 0) {
    return ["good", "All is well", ""];
  }
  return [findings[0].tone, `${plural(findings.length, "problem")}`, ""];
}

/**
 * @param {string} label
 * @param {string} value
 * @param {Tone | null} tone
 */
function tile(label, value, tone) {
  return h("div.tile", h("span.muted", label), tone ? h(`strong.${tone}`, `${SIGNS[tone]} ${value}`) : h("strong", value));
}
