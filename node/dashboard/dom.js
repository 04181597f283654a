// The parts that every view is made of. Text only ever enters the page as text.

/** Each tone has a sign, so that colour is never the only signal. */
export const SIGNS = { good: "✓", warn: "▲", bad: "✕", muted: "–" };

/**
 * @param {string} tag a name, with classes after dots
 * @param {Child[]} children
 */
export function h(tag, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes);
  children.forEach((child) => child === null || element.append(child));
  return element;
}

/**
 * @template {Element} T
 * @param {T} element
 * @param {Record<string, string>} attributes
 */
export function given(element, attributes) {
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  return element;
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/**
 * Leaves the page alone where nothing has changed, so that a selection lasts and a screen reader does not repeat itself.
 * @param {string} id
 * @param {Child[]} children
 */
export function show(id, ...children) {
  const [place, draft] = [byId(id), h("div", ...children)];
  if (place.innerHTML !== draft.innerHTML) {
    place.replaceChildren(...draft.childNodes);
  }
}

/**
 * @param {Tone} tone
 * @param {string} text
 */
export function badge(tone, text) {
  return h(`span.badge.${tone}`, `${SIGNS[tone]} ${text}`);
}

/**
 * @param {string[]} headings
 * @param {HTMLElement[]} rows
 */
export function table(headings, rows) {
  const head = h("tr", ...headings.map((heading) => given(h("th", heading), { scope: "col" })));
  return h("table", h("thead", head), h("tbody", ...rows));
}

/** @param {(Child | Child[])[]} cells the first names the row */
export function row(...cells) {
  const [name, ...rest] = cells.map((cell) => (Array.isArray(cell) ? cell : [cell]));
  return h("tr", given(h("th", ...name), { scope: "row" }), ...rest.map((cell) => h("td", ...cell)));
}

/**
 * A figure, and beside it a small chart from zero to the highest value.
 * @param {string} figure
 * @param {number[]} values the oldest first
 */
export function chart(figure, values) {
  const top = Math.max(...values) || 1;
  const points = values.map((value, at) => `${at},${(100 - (100 * value) / top).toFixed(0)}`).join(" ");
  const last = Math.max(values.length - 1, 1);
  /** @type {(name: string, attributes: Record<string, string>) => SVGElement} */
  const shape = (name, attributes) => given(document.createElementNS("http://www.w3.org/2000/svg", name), attributes);
  const svg = shape("svg", { viewBox: `0 0 ${last} 100`, preserveAspectRatio: "none", "aria-hidden": "true" });
  svg.append(shape("polygon", { points: `0,100 ${points} ${last},100` }), shape("polyline", { points }));
  return h("div.figure", h("span", figure), svg);
}

/** @param {number} value */
export function number(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function plural(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  /** @type {[number, string][]} */
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) || [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

/**
 * Both are times from the API, so the browser's clock has no part in it.
 * @param {string} from
 * @param {string} to
 */
export function secondsBetween(from, to) {
  return (Date.parse(to) - Date.parse(from)) / 1000;
}

/** @param {string} time */
export function clock(time) {
  return given(h("time.muted", new Date(time).toLocaleTimeString("en-GB")), { datetime: time, title: time });
}
