// Each node, and who can see whom.

import { SIGNS, badge, chart, given, h, number, row, show, table } from "./dom.js";
import { rate } from "./routes.js";

/**
 * @param {Overview} overview
 * @returns {Finding[]}
 */
export function showNodes(overview) {
  const { cluster } = overview;
  const glances = new Map(Object.entries(overview.nodes));
  const headings = ["Node", "Role", "State", "Revision", "Version", "Connections", "Requests a second"];
  const describe = (/** @type {NodeStatus} */ node) => {
    const glance = node.role === "waiting" ? undefined : glances.get(node.name);
    const lag = node.revision === null ? 0 : cluster.revision - node.revision;
    return row(
      [node.name, h("small", node.address)],
      node.role === "leader" ? h("strong", "★ leader") : node.role,
      state(node),
      node.revision === null ? "–" : [`${node.revision} `, lag > 0 ? badge("warn", `${lag} behind`) : null],
      glance ? glance.version : "–",
      glance ? number(glance.connections) : "–",
      glance ? chart(number(rate(glance.traffic, overview.step_seconds)), glance.traffic.requests) : "–",
    );
  };
  show("nodes", table(headings, cluster.nodes.map(describe)));

  const members = cluster.nodes.filter((node) => node.role !== "waiting").map((node) => node.name);
  const sight = (/** @type {string} */ from) => row(from, ...members.map((to) => link(glances.get(from), from, to)));
  show("links", table(["Who sees whom", ...members], members.map(sight)));

  /** @type {Finding[]} */
  const findings = [];
  for (const node of cluster.nodes) {
    const glance = glances.get(node.name);
    // Those that nobody sees have a finding of their own.
    const unseen = glance ? members.filter((to) => glances.has(to) && !(glance.reaches.includes(to) && glance.hears.includes(to))) : [];
    if (!node.alive) {
      findings.push({ tone: "bad", text: `Node ${node.name} is down, or cut off from ${cluster.node}.` });
    } else if (node.problem) {
      findings.push({ tone: "warn", text: `Node ${node.name}: ${node.problem}.` });
    } else if (unseen.length > 0) {
      findings.push({ tone: "warn", text: `Node ${node.name} has lost touch with ${unseen.join(", ")}.` });
    }
  }
  return findings;
}

/** @param {NodeStatus} node */
function state(node) {
  if (!node.alive) {
    return badge("bad", "down");
  }
  return node.problem ? [badge("warn", "up"), h("small", node.problem)] : badge("good", "up");
}

/**
 * @param {Glance | undefined} glance absent if `from` could not be asked
 * @param {string} from
 * @param {string} to
 */
function link(glance, from, to) {
  /** @type {(tone: Tone, text: string, title: string) => HTMLElement} */
  const cell = (tone, text, title) => given(h(`span.badge.${tone}`, text), { title, role: "img", "aria-label": title });
  if (from === to) {
    return "";
  }
  if (!glance) {
    return cell("muted", "?", `${from} could not be asked`);
  }
  const [raft, gossip] = [glance.reaches.includes(to), glance.hears.includes(to)];
  if (raft !== gossip) {
    return cell("warn", `${SIGNS.warn} no ${raft ? "gossip" : "Raft"}`, `${from} sees ${to} only by ${raft ? "Raft" : "gossip"}`);
  }
  return raft ? cell("good", SIGNS.good, `${from} sees ${to}`) : cell("bad", SIGNS.bad, `${from} does not see ${to}`);
}
