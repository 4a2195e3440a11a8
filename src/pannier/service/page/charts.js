// Line charts, histograms and bar charts, drawn as SVG.

import { count, element, number } from "./elements.js";

// The chart's size, its margins and the width of a character, in SVG units.
const WIDTH = 350, HEIGHT = 190, TOP = 8, RIGHT = 18, BOTTOM = 36, CHAR_WIDTH = 6.8, MAX_BARS = 24;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(text);
  return node;
}

function figure(caption, height, shapes) {
  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": caption });
  svg.append(...shapes);
  return element("figure", "", element("figcaption", "", caption), svg);
}

const compact = (value) => value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: 4 });

// Returns round ticks that enclose the values, and `position`, which maps a value to 0..1 along the axis.
function axis(values, logarithmic) {
  const scaled = logarithmic ? Math.log10 : (value) => value;
  let least = Math.min(...values.map(scaled)), most = Math.max(...values.map(scaled));
  const room = Math.abs(most) * 1e-12 || 1e-12;
  if (most - least < room) [least, most] = [least - room, most + room];
  const rough = Math.max((most - least) / 4, logarithmic ? 1 : 0), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough * 0.999);
  const first = Math.floor(least / step), steps = Math.ceil(most / step) - first;
  const ticks = Array.from({ length: steps + 1 }, (_, index) => (first + index) * step).map((tick) => {
    const value = logarithmic ? 10 ** tick : tick;
    if (logarithmic) return { value, label: tick < -2 ? `1e${tick}` : compact(value) };
    return { value, label: step >= 1000 && steps * step > Math.abs(most) / 10 ? compact(value) : number(value, 13) };
  });
  return { ticks, position: (value) => (scaled(value) / step - first) / steps };
}

function plot(caption, xLabel, xAxis, yAxis, draw) {
  const left = 10 + CHAR_WIDTH * Math.max(...yAxis.ticks.map((tick) => tick.label.length)), floor = HEIGHT - BOTTOM;
  const x = (value) => left + xAxis.position(value) * (WIDTH - RIGHT - left);
  const y = (value) => floor - yAxis.position(value) * (floor - TOP);
  const centred = (text, at, height) => shape("text", { x: at, y: height, "text-anchor": "middle" }, text);
  return figure(caption, HEIGHT, [
    ...yAxis.ticks.flatMap(({ value, label }) => [
      shape("line", { class: "grid", x1: left, x2: WIDTH - RIGHT, y1: y(value), y2: y(value) }),
      shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, label),
    ]),
    ...xAxis.ticks.map(({ value, label }) => centred(label, x(value), floor + 16)),
    centred(xLabel, (left + WIDTH - RIGHT) / 2, HEIGHT - 4),
    ...draw(x, y),
  ]);
}

// Each point has `at` and `value`, and may have `low` and `high`.
export function lineChart(caption, xLabel, points, { logX = false, logY = false } = {}) {
  if (!points.length) return null;
  const ends = points.flatMap(({ value, low = value, high = value }) => [low, high]);
  return plot(caption, xLabel, axis(points.map(({ at }) => at), logX), axis(ends, logY), (x, y) => {
    const path = (key) => points.map((point) => `${x(point.at)},${y(point[key] ?? point.value)}`);
    const dots = points.length > 30 ? [] : points;
    return [
      shape("polygon", { class: "band", points: [...path("high"), ...path("low").reverse()].join(" ") }),
      shape("polyline", { class: "line", points: path("value").join(" ") }),
      ...dots.map(({ at, value }) => shape("circle", { class: "mark", cx: x(at), cy: y(value), r: 2.8 })),
    ];
  });
}

// A line with `label` marks `threshold`, and bins that lie mostly below it are drawn as losses.
export function histogram(caption, xLabel, edges, heights, threshold, label) {
  if (!heights.length) return null;
  return plot(caption, xLabel, axis([...edges, threshold]), axis([0, ...heights]), (x, y) => [
    ...heights.map((height, bin) => {
      const [from, to] = [edges[bin], edges[bin + 1]];
      const size = { width: Math.max(x(to) - x(from) - 0.5, 0.5), height: y(0) - y(height) };
      return shape("rect", { class: (from + to) / 2 < threshold ? "loss" : "mark", x: x(from), y: y(height), ...size });
    }),
    shape("line", { class: "limit", x1: x(threshold), x2: x(threshold), y1: TOP, y2: y(0) }),
    shape("text", { x: x(threshold) + 4, y: TOP + 14 }, label),
  ]);
}

// Draws each day's profit as a dot, and its VaR as a line at that loss. `exceptions` index the days.
export function recordChart(caption, profits, limits, exceptions) {
  const floors = limits.map((limit) => -limit);
  return plot(caption, "day", axis([0, profits.length]), axis([...profits, ...floors]), (x, y) => {
    const dot = (day, kind, r) => shape("circle", { class: kind, cx: x(day + 1), cy: y(profits[day]), r });
    return [
      ...profits.map((_, day) => dot(day, "mark", 1)),
      shape("polyline", { class: "line", points: floors.map((floor, day) => `${x(day + 1)},${y(floor)}`).join(" ") }),
      ...exceptions.map((day) => dot(day, "loss", 2.8)),
    ];
  });
}

const rounded = (value) => (Math.abs(value) < 1000 ? number(value, 4) : count(Math.round(value)));

// Draws the largest of the [name, value] entries as bars from zero. `inOrder` keeps their order, as for months.
// Negative bars are red, or positive ones if the values are `losses`.
export function barChart(caption, entries, { format = rounded, inOrder = false, losses = false } = {}) {
  if (entries.length < 2) return null;
  const largest = [...entries].sort((a, b) => Math.abs(b[1]) - Math.abs(a[1])).slice(0, MAX_BARS);
  const shown = inOrder ? entries.filter((entry) => largest.includes(entry)) : largest;
  const values = shown.map(([, value]) => value), least = Math.min(0, ...values), most = Math.max(0, ...values);
  const names = shown.map(([name]) => (name.length > 18 ? `${name.slice(0, 17)}…` : name));
  const widest = (texts) => 10 + CHAR_WIDTH * Math.max(...texts.map((text) => text.length));
  const left = widest(names), right = WIDTH - widest(values.map((value) => format(value)));
  const x = (value) => left + ((value - least) / (most - least || 1)) * (right - left), height = 20 * shown.length + 4;
  const bars = values.flatMap((value, row) => [
    shape("text", { x: 0, y: 20 * row + 16 }, names[row]),
    shape("rect", {
      class: (losses ? value > 0 : value < 0) ? "loss" : "mark",
      ...{ x: x(Math.min(value, 0)), y: 20 * row + 6, width: Math.max(Math.abs(x(value) - x(0)), 0.8), height: 12 },
    }),
    shape("text", { x: WIDTH, y: 20 * row + 16, "text-anchor": "end" }, format(value)),
  ]);
  const title = shown.length < entries.length ? `${caption}: the largest ${MAX_BARS}` : caption;
  return figure(title, height, [shape("line", { class: "grid", x1: x(0), x2: x(0), y1: 0, y2: height }), ...bars]);
}
