// What has happened, and what is about to: revisions, events and certificates.

import { SIGNS, badge, byId, clock, duration, given, h, plural, row, secondsBetween, show, table } from "./dom.js";

const MOST_EVENTS = 100;
const EXPIRY_WARNING_SECONDS = 14 * 86400;

/**
 * A revision that is shown already stays as it is, open or focused.
 * @param {Revision[]} revisions
 */
export function showHistory(revisions) {
  const place = byId("history");
  const key = (/** @type {Revision} */ past) => `revision-${past.revision}-${past.time}`;
  [...place.children].filter((shown) => !revisions.some((past) => key(past) === shown.id)).forEach((shown) => shown.remove());
  revisions.forEach((past, at) => byId(key(past)) || place.insertBefore(given(revision(past), { id: key(past) }), place.children[at]));
}

/** @param {Revision} past */
function revision({ revision, time, author, action, changes }) {
  const names = changes.map(({ kind, id, change }) => `${kind} ${id} ${change}`);
  const gist = names.slice(0, 3).join(", ") + (names.length > 3 ? ", and more" : "");
  const when = new Date(time).toLocaleString("en-GB");
  const line = (/** @type {string} */ text) => h({ "+": "span.good", "-": "span.bad" }[text[0]] || "span", text);
  const diffs = changes.flatMap(({ diff }, at) => [h("small", names[at]), h("pre", ...diff.split("\n").map(line))]);
  return h("details", h("summary", h("strong", `${revision} `), gist, h("small", `${action}, by ${author}, ${when}`)), ...diffs);
}

/** @param {Overview} overview */
export function showEvents({ nodes }) {
  const events = Object.entries(nodes).flatMap(([name, { events }]) => events.map((event) => ({ name, ...event })));
  events.sort((a, b) => secondsBetween(a.time, b.time));
  const rows = events.slice(0, MOST_EVENTS).map(({ name, time, level, text }) => {
    const tone = level === "error" ? "bad" : level === "warn" && "warn";
    return h("tr", h("td", clock(time)), h("td", name), tone ? h(`td.${tone}`, `${SIGNS[tone]} ${text}`) : h("td", text));
  });
  show("events", table(["Time", "Node", "Event"], rows));
}

/**
 * @param {Overview} overview
 * @returns {Finding[]}
 */
export function showCertificates({ nodes, time }) {
  /** @type {Map<string, {owner: string, file: string, left: number, names: string[]}>} */
  const alike = new Map();
  for (const [name, { certificates }] of Object.entries(nodes)) {
    for (const { owner, file, expires } of certificates) {
      const key = JSON.stringify([owner, file, expires]);
      const known = alike.get(key) || { owner, file, left: secondsBetween(time, expires), names: [] };
      alike.set(key, { ...known, names: [...known.names, name] });
    }
  }
  /** @type {Finding[]} */
  const findings = [];
  const rows = [...alike.values()].sort((a, b) => a.left - b.left).map(({ owner, file, left, names }) => {
    const tone = left < 0 ? "bad" : left < EXPIRY_WARNING_SECONDS ? "warn" : "good";
    const words = left < 0 ? `expired ${duration(-left)} ago` : `expires in ${duration(left)}`;
    if (tone !== "good") {
      findings.push({ tone, text: `A certificate of ${owner} ${words}, on ${plural(names.length, "node")}.` });
    }
    return row(owner, file, names.join(", "), badge(tone, words));
  });
  byId("certificates-section").hidden = rows.length === 0;
  show("certificates", table(["Used by", "File", "Nodes", "Expiry"], rows));
  return findings;
}
