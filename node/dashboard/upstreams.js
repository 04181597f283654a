// For each upstream, its targets by the nodes. Whatever is in trouble comes first.

import { SIGNS, badge, byId, duration, given, h, plural, row, secondsBetween, show, table } from "./dom.js";

const MOST_UPSTREAMS = 20;
const MOST_TARGETS = 30;

/** @type {Record<Opinion["state"], [Tone, string]>} */
const STATES = {
  healthy: ["good", "healthy"],
  suspect: ["warn", "suspect"],
  half_open: ["bad", "breaker on trial"],
  open: ["bad", "breaker open"],
  unhealthy: ["bad", "unhealthy"],
  draining: ["muted", "draining"],
};

/**
 * @param {Overview} overview
 * @param {Record<string, Upstream>} upstreams
 * @returns {Finding[]}
 */
export function showUpstreams(overview, upstreams) {
  const names = overview.cluster.nodes.filter((node) => node.role !== "waiting").map((node) => node.name);
  const all = Object.entries(upstreams).map(([id, upstream]) => ({ id, upstream, findings: findings(id, upstream) }));
  const filter = byId("upstream-filter").value.toLowerCase();
  const matching = all.filter(({ id }) => id.toLowerCase().includes(filter));
  matching.sort((a, b) => b.findings.length - a.findings.length);
  const rows = matching.slice(0, MOST_UPSTREAMS).flatMap(({ id, upstream }) => grid(id, upstream, names, overview.time));
  const more = matching.length - MOST_UPSTREAMS;
  show(
    "upstreams",
    rows.length > 0 ? table(["Target", "Verdict", ...names], rows) : h("p.muted", "None."),
    more > 0 ? h("small", `And ${plural(more, "more upstream")}.`) : null,
  );
  return all.flatMap((one) => one.findings);
}

/**
 * A node stays healthy after another has failed only if its own request got through, which clears the backend.
 * @param {Target} target
 * @returns {[Tone, string]}
 */
function verdict(target) {
  const failing = target.nodes.filter((node) => STATES[node.state][0] === "bad").map((node) => node.name);
  if (failing.length === 0) {
    return target.nodes.some((node) => node.state === "draining") ? ["muted", "drained"] : ["good", "up"];
  }
  const isCleared = target.nodes.some((node) => node.state === "healthy");
  return isCleared ? ["warn", `${failing.join(", ")} cannot reach it`] : ["bad", "backend down"];
}

/**
 * @param {string} id
 * @param {Upstream} upstream
 * @returns {Finding[]}
 */
function findings(id, { targets, discovery }) {
  /** @type {Finding[]} */
  const found = [];
  for (const target of targets) {
    const [tone, words] = verdict(target);
    if (tone === "bad" || tone === "warn") {
      found.push({ tone, text: `Backend ${target.address} of ${id}${tone === "bad" ? " is down" : `: ${words}`}.` });
    }
  }
  if (targets.length === 0) {
    found.push({ tone: "bad", text: `Upstream ${id} has no target.` });
  }
  if (discovery && discovery.error) {
    found.push({ tone: "warn", text: `Discovery for ${id} fails: ${discovery.error}.` });
  }
  return found;
}

/**
 * @param {string} id
 * @param {Upstream} upstream
 * @param {string[]} names of the nodes
 * @param {string} now
 */
function grid(id, { targets, discovery }, names, now) {
  const notes = [plural(targets.length, "target")];
  if (targets.length > MOST_TARGETS) {
    notes.push(`${MOST_TARGETS} shown`);
  }
  if (discovery) {
    const age = discovery.age_seconds === null ? "no answer yet" : `${duration(discovery.age_seconds)} old`;
    notes.push(`from ${discovery.source}`, discovery.error ? `${age} ${SIGNS.warn} ${discovery.error}` : age);
  }
  const title = given(h("th", id, h("small", notes.join(", "))), { colspan: String(2 + names.length) });
  const judged = targets.map((target) => ({ target, verdict: verdict(target) }));
  judged.sort((a, b) => Number(a.verdict[0] === "good") - Number(b.verdict[0] === "good"));
  const rows = judged.slice(0, MOST_TARGETS).map(({ target, verdict }) => {
    const cells = names.map((name) => cell(target.nodes.find((node) => node.name === name), now));
    return row(target.address, badge(...verdict), ...cells);
  });
  return [h("tr", title), ...rows];
}

/**
 * @param {Opinion | undefined} opinion
 * @param {string} now
 * @returns {Child[]}
 */
function cell(opinion, now) {
  if (!opinion) {
    return [h("span.muted", "? no report")];
  }
  const [tone, word] = STATES[opinion.state] || ["warn", opinion.state];
  const since = opinion.since ? `, for ${duration(secondsBetween(opinion.since, now))}` : "";
  return [
    h(`span.${tone}`, `${SIGNS[tone]} ${word}`),
    h("span.muted", ` · ${opinion.connections} in flight`),
    opinion.reason ? h("small", opinion.reason + since) : null,
  ];
}
