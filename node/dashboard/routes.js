// The busiest routes over the last two minutes, and the route tester.

import { ask } from "./api.js";
import { SIGNS, badge, byId, chart, h, number, plural, row, show, table } from "./dom.js";

/** A figure is the mean of the last so many steps. */
const RECENT = 3;
const MOST_PASSED_OVER = 10;

/** @param {number[]} values */
function lately(values) {
  return values.slice(-RECENT).reduce((sum, value) => sum + value, 0);
}

/**
 * @param {Series} traffic
 * @param {number} step in seconds
 */
export function rate(traffic, step) {
  return lately(traffic.requests) / (step * Math.max(1, Math.min(RECENT, traffic.requests.length)));
}

/** @param {Series} traffic */
export function errorShare(traffic) {
  return lately(traffic.errors) / (lately(traffic.requests) || 1);
}

/** @param {Overview} overview */
export function showRoutes({ routes, matching_routes: matching, step_seconds: step }) {
  const describe = (/** @type {Overview["routes"][0]} */ { id, traffic }) => {
    const [requests, share] = [lately(traffic.requests), errorShare(traffic)];
    const errors = chart(`${share > 0 ? SIGNS.bad : ""} ${number(100 * share)}%`, traffic.errors);
    errors.classList.toggle("bad", share > 0);
    const latencies = traffic.seconds.map((seconds, at) => seconds / (traffic.requests[at] || 1));
    const latency = requests > 0 ? `${number((1000 * lately(traffic.seconds)) / requests)} ms` : "–";
    return row(id || h("span.muted", "no route"), chart(number(rate(traffic, step)), traffic.requests), errors, chart(latency, latencies));
  };
  show(
    "routes",
    routes.length > 0 ? table(["Route", "Requests a second", "5xx", "Mean latency"], routes.map(describe)) : h("p.muted", "None."),
    matching > routes.length ? h("small", `Of ${plural(matching, "route")}, those with the most errors and requests.`) : null,
  );
}

export async function testRoute() {
  const [method, host, path, headers] = ["method", "host", "path", "headers"].map((name) => byId(`test-${name}`).value.trim());
  try {
    /** @type {RouteOutcome} */
    const outcome = await ask("admin/route-test", { method, host, path, headers: headers.split("\n").filter(Boolean) });
    const failed = outcome.evaluated.filter((one) => one.result === "failed");
    const passedOver = failed.slice(0, MOST_PASSED_OVER).map((one) => h("small", `${one.route} failed ${one.failed.join("; ")}`));
    show(
      "tested",
      outcome.route === null ? badge("warn", "no route matches") : badge("good", outcome.route),
      outcome.default ? " (the default route)" : null,
      outcome.upstream ? ` goes to ${outcome.upstream} as ${outcome.upstream_path}` : null,
      ...passedOver,
      failed.length > MOST_PASSED_OVER ? h("small", `And ${number(failed.length - MOST_PASSED_OVER)} more.`) : null,
    );
  } catch (error) {
    show("tested", h("span.bad", `${SIGNS.bad} ${error instanceof Error ? error.message : error}`));
  }
}
