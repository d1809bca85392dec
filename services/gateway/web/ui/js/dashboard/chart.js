// A chart of the last minutes. Its legend has the newest values, or those under the pointer.

import { h } from "../lib/dom.js";
import { svg } from "../lib/icons.js";
import { redraw, span } from "./parts.js";

/** @import { Sample } from "./api.js" */
/**
 * @typedef {object} Chart
 * @property {string} title
 * @property {[name: string, value: (sample: Sample) => number | null][]} series
 * @property {(value: number) => string} format
 * @property {number} least the top of an idle chart
 * @property {number} [base] 1024 for bytes
 */

const [WIDTH, HEIGHT] = [600, 100];
const SPAN_SECONDS_MIN = 60;
/** Samples further apart are not joined, since nothing is known of the time between. */
const GAP_SECONDS = 10;

/**
 * The first round number that is no less than `value`.
 * @param {number} value
 * @param {number} base
 */
function ceiling(value, base) {
  const unit = base ** Math.floor(Math.log(value) / Math.log(base));
  const decade = 10 ** Math.floor(Math.log10(value / unit));
  const step = [1, 2, 3, 4, 6, 8, 10].find((step) => step * decade * unit >= value) ?? 10;
  return Math.min(step * decade, base) * unit;
}

/**
 * Stretches of samples that have values, as points.
 * @param {Sample[]} samples
 * @param {(sample: Sample) => number | null} value
 */
function runs(samples, value) {
  /** @type {{ time: number, value: number }[][]} */
  const found = [];
  for (const sample of samples) {
    const [number, run] = [value(sample), found.at(-1)];
    if (number === null) continue;
    const point = { time: sample.time, value: number };
    if (run && sample.time - (run.at(-1)?.time ?? 0) <= GAP_SECONDS) run.push(point);
    else found.push([point]);
  }
  return found;
}

/** @param {Chart} options */
export function chart({ title, series, format, least, base = 1000 }) {
  const legend = h("dl", { class: "legend" });
  const plot = h("div", { class: "plot" });
  const times = h("div", { class: "times muted small" });
  const header = h("header", {}, h("h2", {}, title), legend);
  const element = h("section", { class: "tile chart", "aria-label": title }, header, plot, times);
  /** @type {Sample[]} */
  let samples = [];
  /** @type {number | undefined} how far across the pointer is, from 0 to 1 */
  let pointer;

  const draw = () => {
    const end = samples.at(-1)?.time ?? 0;
    const seconds = Math.max(SPAN_SECONDS_MIN, end - (samples[0]?.time ?? 0));
    const lines = series.map(([, value]) => runs(samples, value));
    const top = ceiling(Math.max(least, ...lines.flat(2).map((point) => point.value)), base);
    /** @param {number} time */
    const x = (time) => (WIDTH * (1 - (end - time) / seconds)).toFixed(1);
    /** @param {number} value */
    const y = (value) => (HEIGHT * (1 - value / top)).toFixed(1);
    const paths = lines.flatMap((line, index) =>
      line.flatMap((run) => {
        const points = run.map((point) => `${x(point.time)} ${y(point.value)}`).join("L");
        const floor = `V${HEIGHT}H${x(run[0]?.time ?? 0)}z`;
        return [
          svg("path", { class: `area series-${index}`, d: `M${points}${floor}` }),
          svg("path", { class: `stroke series-${index}`, d: `M${points}h0` }),
        ];
      }),
    );
    const aim = end - seconds * (1 - (pointer ?? 1));
    const shown = samples.find((sample) => sample.time >= aim);
    const grid = [0, HEIGHT / 2, HEIGHT].map((level) => `M0 ${level}H${WIDTH}`).join("");
    const picture = svg(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
      svg("path", { class: "grid", d: grid }),
      svg("path", {
        class: "cursor",
        d: shown && pointer !== undefined ? `M${x(shown.time)} 0V${HEIGHT}` : "",
      }),
      ...paths,
    );
    const scale = [top, top / 2].map((level) => h("span", {}, format(level)));
    redraw(plot, picture, h("div", { class: "scale muted", "aria-hidden": "true" }, ...scale));
    const entries = series.map(([name, value], index) => {
      const number = shown ? value(shown) : null;
      return h(
        "div",
        { class: `series-${index}` },
        h("dt", {}, name),
        h("dd", {}, number === null ? "—" : format(number)),
      );
    });
    redraw(legend, ...entries);
    const moment = shown && pointer !== undefined ? new Date(shown.time * 1000).toLocaleTimeString() : "Now";
    redraw(times, h("span", {}, `${span(seconds)} ago`), h("span", {}, moment));
  };
  plot.addEventListener("pointermove", (event) => {
    const { left, width } = plot.getBoundingClientRect();
    pointer = Math.min(1, Math.max(0, (event.clientX - left) / width));
    draw();
  });
  plot.addEventListener("pointerleave", () => {
    pointer = undefined;
    draw();
  });
  /** @param {Sample[]} latest oldest first */
  const show = (latest) => {
    samples = latest;
    draw();
  };
  return { element, show };
}
