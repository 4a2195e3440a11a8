// Shows a reading and a result. The server lays out the tables, as for the command line, and the plots are drawn here.

import { barChart, histogram, lineChart, recordChart } from "./charts.js";
import { blocks, element, pair, percent } from "./elements.js";

const MAX_PLOTS = 6; // of one kind
const CAUSES = ["time", "delta", "gamma", "vega", "correlation", "rates", "unexplained"];
const isEstimate = (entry) => typeof entry?.stderr === "number";

export function readingViews({ html }) {
  return [...blocks(html.sources), ...blocks(html.trades), element("h2", "", "Market"), ...blocks(html.market)];
}

function price({ results, groups }) {
  const ladders = results.filter((entry) => Array.isArray(entry.value)).slice(0, MAX_PLOTS).map((entry) => {
    const points = entry.strike.map((at, i) => ({ at, value: entry.value[i], low: entry.low[i], high: entry.high[i] }));
    return lineChart(`Value of ${entry.id}`, "strike", points.sort((a, b) => a.at - b.at));
  });
  const values = (named) => named.filter(([, entry]) => isEstimate(entry)).map(([name, entry]) => [name, entry.value]);
  const byTrade = values(results.map((entry) => [entry.id, entry]));
  return [barChart("Value by group", values(Object.entries(groups))), barChart("Value by trade", byTrade), ...ladders];
}

// Each asset's delta is in its own unit, so it has its own plot. Vega is in money, so all of it shares one.
function greeks({ ladder }) {
  const bars = (rows, field, name) => rows.filter((row) => row[field]).map((row) => [name(row), row[field].value]);
  const priced = ladder.filter((row) => row.asset != null), assets = [...new Set(priced.map((row) => row.asset))];
  const deltas = assets.map((asset) => {
    const own = bars(priced.filter((row) => row.asset === asset), "delta", (row) => row.month ?? asset);
    return barChart(`Delta of ${asset}, by month`, own, { inOrder: true });
  });
  const place = (row) => [assets.length > 1 && row.asset, row.month].filter(Boolean).join(" ") || row.asset;
  const vega = barChart("Vega a point", bars(priced, "vega_per_point", place), { inOrder: true });
  return [...deltas.filter(Boolean).slice(0, MAX_PLOTS), vega];
}

function validate({ results }) {
  const charts = results.filter(isEstimate).map(({ id, approximations }) => {
    const errors = Object.entries(approximations).map(([name, found]) => [name, found.relative_error]);
    return barChart(`Relative errors on ${id}`, errors.filter(([, error]) => error != null), { format: percent });
  });
  return charts.filter(Boolean).slice(0, MAX_PLOTS);
}

function risk({ measures: [first], distribution }) {
  const level = percent(first.confidence, 8), { edges, probabilities, losses, beyond } = distribution;
  const tail = losses.map((at, index) => ({ at, value: beyond[index] }));
  const shares = (by, key) => barChart(`The ${level} shortfall by ${by}`, Object.entries(first[key]), { losses: true });
  return [
    histogram("Probability of each profit", "profit", edges, probabilities, -first.var.value, `${level} VaR`),
    lineChart("Probability of a larger loss", "loss", tail.filter(({ value }) => value > 0), { logY: true }),
    shares("group", "groups"),
    shares("trade", "contributions"),
  ];
}

function backtest({ confidence, pnl, var: limits, exception_days: exceptions }) {
  return [recordChart(`Profit against the ${percent(confidence, 8)} VaR; exceptions in red`, pnl, limits, exceptions)];
}

function explain(result) {
  return [barChart("The change in value, by cause", CAUSES.map((cause) => [cause, result[cause]]), { inOrder: true })];
}

const PLOTS = { price, greeks, validate, var: risk, backtest, explain };

export function resultViews(command, result, { headline, main, details }) {
  const tile = ([label, text]) => element("div", "", element("dt", "", label), element("dd", "", text));
  const tiles = Object.entries(headline).map(tile);
  return [
    ...(tiles.length ? [element("dl", "headline", ...tiles)] : []),
    ...blocks(main),
    pair(...(PLOTS[command]?.(result) ?? [])),
    ...blocks(details),
  ];
}

// Plots how the current trade's estimate converges. A finished run keeps the plots only if it has one trade.
export function convergenceViews({ command, estimates, result }) {
  const [only, ...others] = result?.results ?? [];
  if (result && (command !== "price" || !isEstimate(only) || others.length)) return [];
  const all = only?.paths > (estimates.at(-1)?.paths ?? 0) ? [...estimates, only] : estimates;
  const points = all.map((estimate) => ({ ...estimate, at: estimate.paths }));
  if (points.length < 2) return [];
  const widths = points.map(({ at, low, high }) => ({ at, value: (high - low) / 2 })).filter(({ value }) => value > 0);
  return [
    lineChart("The estimate and its interval", "paths", points, { logX: true }),
    lineChart("Half-width of the interval", "paths", widths, { logX: true, logY: true }),
  ].filter(Boolean);
}
