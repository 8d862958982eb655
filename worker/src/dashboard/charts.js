// Traffic and cache hit rate over time.
import { byId, clock, count, dollars, percent } from "./format.js";

/**
 * @typedef {{time: number, requests: number, errors: number, prompt_tokens: number, cache_read_tokens: number,
 *   cost_nano_usd: number}} Point
 */

const RANGES = { minutes: { step: 60_000, steps: 60 }, hours: { step: 3_600_000, steps: 48 } };
const [HEIGHT, LEFT, TOP, BOTTOM] = [150, 38, 8, 20];

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...(Node | string)} children */
function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * Draws the axes, and gives the scales.
 * @param {string} id @param {string} label @param {{start: number, step: number, steps: number}} range
 * @param {number} top @param {(value: number) => string} format
 */
function frame(id, label, { start, step, steps }, top, format) {
  const width = byId(id).clientWidth;
  const slot = (width - LEFT) / steps;
  const x = (/** @type {number} */ time) => LEFT + ((time - start) / step + 0.5) * slot;
  const y = (/** @type {number} */ value) => HEIGHT - BOTTOM - (value / top) * (HEIGHT - BOTTOM - TOP);
  const svg = shape("svg", { width: "100%", height: HEIGHT, role: "img", "aria-label": label });
  for (const value of [0, top / 2, top]) {
    svg.append(
      shape("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
      shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
    );
  }
  for (const [position, anchor] of /** @type {const} */ ([
    [0, "start"],
    [steps / 2, "middle"],
    [steps - 1, "end"],
  ])) {
    const time = start + position * step;
    svg.append(
      shape(
        "text",
        { x: x(time), y: HEIGHT - 4, "text-anchor": anchor },
        clock(time, step > 60_000 ? { weekday: "short" } : {}),
      ),
    );
  }
  byId(id).replaceChildren(svg);
  return { svg, x, y, slot };
}

/** @param {{time: number, minutes: Point[], hours: Point[]}} overview @param {keyof typeof RANGES} name */
export function drawCharts(overview, name) {
  const { step, steps } = RANGES[name];
  const range = { step, steps, start: overview.time - (overview.time % step) - (steps - 1) * step };
  const points = overview[name].filter(({ time }) => time >= range.start);

  const busiest = Math.max(2, ...points.map(({ requests }) => requests));
  const unit = 2 * 10 ** Math.floor(Math.log10(busiest / 2));
  const traffic = frame(
    "traffic",
    "Requests over time, with errors in red",
    range,
    Math.ceil(busiest / unit) * unit,
    count,
  );
  for (const { time, requests, errors, cost_nano_usd } of points) {
    const tip = `${clock(time)}: ${requests} requests, ${errors} errors, ${dollars(cost_nano_usd / 1e9)}`;
    for (const [value, tone] of /** @type {const} */ ([
      [requests, "good"],
      [errors, "bad"],
    ])) {
      const size = {
        x: traffic.x(time) - traffic.slot * 0.4,
        width: traffic.slot * 0.8,
        y: traffic.y(value),
        height: traffic.y(0) - traffic.y(value),
      };
      traffic.svg.append(shape("rect", { class: tone, ...size }, shape("title", {}, tip)));
    }
  }

  const cache = frame("cache", "Share of input tokens read from the cache, over time", range, 1, percent);
  const rates = points
    .filter((point) => point.prompt_tokens)
    .map((point) => ({ time: point.time, rate: point.cache_read_tokens / point.prompt_tokens }));
  const line = rates.map(
    ({ time, rate }, i) => `${rates[i - 1]?.time === time - step ? "L" : "M"}${cache.x(time)} ${cache.y(rate)}`,
  );
  cache.svg.append(shape("path", { class: "good", d: line.join("") }));
  for (const { time, rate } of rates) {
    cache.svg.append(
      shape(
        "circle",
        { class: "good", cx: cache.x(time), cy: cache.y(rate), r: 2.5 },
        shape("title", {}, `${clock(time)}: ${percent(rate)}`),
      ),
    );
  }
}
