// Each command's result as tables and plots.

import { barChart, histogram, lineChart } from "./charts.js";
import { card, count, element, interval, note, number, pair, percent, table } from "./elements.js";

const MOST_CARDS = 25;
const isTable = (value) => value !== null && typeof value === "object" && !Array.isArray(value);
const isEstimate = (value) => isTable(value) && typeof value.stderr === "number";

// A ladder's figures are lists. Here each strike becomes an entry of its own.
function rungs(entry) {
  if (!Array.isArray(entry.strike)) return [entry];
  const pick = (value, rung) => {
    if (isTable(value)) return Object.fromEntries(Object.entries(value).map(([key, part]) => [key, pick(part, rung)]));
    if (!Array.isArray(value)) return value;
    return value.some(isTable) ? value.map((part) => pick(part, rung)) : value[rung];
  };
  return entry.strike.map((_, rung) => pick(entry, rung));
}

const title = (rung) => (rung.strike == null ? rung.id : `${rung.id}, strike ${number(rung.strike)}`);

function caveat(rung) {
  const notes = [!rung.converged && "wider than the tolerance", rung.biased && "the interval leaves out a bias"];
  return notes.filter(Boolean).join("; ") || null;
}

function valueNote(rung) {
  if (!isEstimate(rung)) return null;
  const remark = caveat(rung) ? ` (${caveat(rung)})` : "";
  return note(`Value ${interval(rung)}, from ${count(rung.paths)} paths on ${rung.backend}${remark}`);
}

function cards(entries, view) {
  const all = entries.flatMap(rungs), rest = all.length - MOST_CARDS;
  const shown = all.slice(0, MOST_CARDS).map((rung) => card(title(rung), valueNote(rung), ...view(rung)));
  return [...shown, rest > 0 ? note(`${count(rest)} more are in the download.`) : null];
}

function price(entries) {
  if (!entries.length) return [];
  const rows = entries.flatMap(rungs).map((rung) => [
    ...[rung.id, number(rung.strike), interval(rung), count(rung.paths)],
    ...[rung.backend, rung.seconds.toFixed(3), caveat(rung)],
  ]);
  const ladders = entries.filter((entry) => Array.isArray(entry.strike)).slice(0, 4).map((entry) => {
    const points = rungs(entry).map((rung) => ({ ...rung, at: rung.strike }));
    return lineChart(`Value of ${entry.id}`, "strike", points.sort((a, b) => a.at - b.at));
  });
  const values = entries.filter(isEstimate).map((entry) => [entry.id, entry.value]);
  const headings = ["trade", ">strike", ">value", ">paths", "backend", ">seconds", "note"];
  return [card("Prices", table(null, headings, rows), pair(...ladders, barChart("Value by trade", values)))];
}

// Every figure under `tree`, with the names that lead to it.
function leaves(tree, path = []) {
  if (isEstimate(tree) || typeof tree === "number") return [[path, tree]];
  return isTable(tree) ? Object.entries(tree).flatMap(([name, part]) => leaves(part, [...path, name])) : [];
}

function sensitivities(rung) {
  const found = Object.entries(rung).flatMap(([greek, tree]) => (isTable(tree) ? leaves(tree, [greek]) : []));
  const isShown = ([[greek, by, and]]) => {
    if (greek !== "gamma" && greek !== "cega") return true;
    const names = Object.keys(rung[greek]); // both are symmetric, and a correlation needs two assets
    return names.indexOf(and) - names.indexOf(by) >= (greek === "cega" ? 1 : 0);
  };
  const part = (depths) => {
    const own = found.filter((leaf) => depths.includes(leaf[0].length) && isShown(leaf));
    const rows = own.map(([[greek, by, and], estimate]) => [greek.replace("_", " "), by, and, interval(estimate)]);
    return table(null, ["Greek", "by", "and", ">value"], rows);
  };
  const bars = (greek) => Object.entries(rung[greek] ?? {}).map(([asset, estimate]) => [asset, estimate.value]);
  return [
    pair(barChart("Delta, per unit of price", bars("delta")), barChart("Vega, per 1.00 of vol", bars("vega"))),
    pair(part([1, 2]), part([3])),
  ];
}

function greeks(entries, { portfolio }) {
  return cards(portfolio ? [{ ...portfolio, id: "Portfolio" }, ...entries] : entries, sensitivities);
}

function approximations(rung) {
  const all = Object.entries(rung.approximations), priced = all.filter(([, found]) => found.value != null);
  const rows = priced.map(([name, { value, error, relative_error: relative, grade, flag }]) => {
    return [name, number(value, 8), number(error, 3), percent(relative), grade, flag];
  });
  const errors = priced.filter(([, found]) => found.relative_error != null).map(([name, x]) => [name, x.relative_error]);
  const skipped = all.filter(([, found]) => found.skipped).map(([name, found]) => [name, found.skipped]);
  return [
    table(null, ["method", ">value", ">error", ">relative", "grade", "note"], rows),
    pair(barChart("Relative error against the simulation", errors, (share) => percent(share))),
    table(null, ["skipped", "reason"], skipped),
    ...(rung.sweeps ?? []).map(sweep),
  ];
}

function sweep({ over, asset, points, skipped }) {
  const name = asset ? `${over} of ${asset}` : over;
  if (skipped) return note(`The sweep over ${name} was skipped: ${skipped}`);
  const methods = Object.keys(points[0]?.approximations ?? {});
  const errors = (point) => methods.map((method) => percent(point.approximations[method]?.relative_error, 2));
  const rows = points.map((point) => [number(point.at), interval(point), ...errors(point)]);
  return table(`Relative errors over ${name}`, [`>${name}`, ">simulation", ...methods.map((x) => `>${x}`)], rows);
}

function risk(_, { value, measures, horizon, scenarios, distribution, stresses, check }) {
  const [first] = measures, level = (measure) => percent(measure.confidence, 8);
  const shares = Object.entries(first.contributions);
  const profits = `Probability of each profit; in red, beyond the ${level(first)} VaR`;
  return [
    card(
      "Value at risk",
      note(`The book is worth ${number(value)}. Losses over ${number(horizon, 3)} years, in ${count(scenarios)} scenarios.`),
      check?.within_tolerance === false ? element("p", "warning", "Re-pricing found an error above the tolerance.") : null,
      table(null, ["confidence", ">VaR", ">expected shortfall"], measures.map((x) => [level(x), interval(x.var), interval(x.es)])),
      pair(
        histogram(profits, "profit", distribution.edges, distribution.probabilities, -first.var.value),
        barChart(`Contributions to the ${level(first)} shortfall`, shares),
      ),
      table(
        "Contributions to the shortfall",
        ["trade", ...measures.map((measure) => `>${level(measure)}`)],
        shares.map(([id]) => [id, ...measures.map((measure) => number(measure.contributions[id], 5))]),
      ),
      table(null, ["stress", ">loss"], stresses.map((stress) => [stress.name, interval(stress.loss)])),
    ),
  ];
}

const compared = (entries) => cards(entries, approximations);
const VIEWS = { price, greeks, approximate: compared, validate: compared, var: risk };

export function resultViews(command, result) {
  const entries = [...(result.results ?? []), ...(result.errors ?? [])];
  const failed = entries.filter((entry) => "error" in entry).map((entry) => [entry.id, entry.error]);
  const changes = leaves({ estimated: result.estimated, repaired: result.correlation_repair });
  const changeRows = changes.map(([path, figure]) => [path.join(" "), number(figure)]);
  const breaches = result.breaches?.length;
  return [
    failed.length ? card("Trades that failed", table(null, ["trade", "reason"], failed)) : null,
    breaches ? element("p", "error", `Errors above the limit of ${percent(result.max_error)}: ${breaches}.`) : null,
    ...VIEWS[command](entries.filter((entry) => !("error" in entry)), result),
    changes.length ? card("Market data that was estimated or repaired", table(null, ["figure", ">value"], changeRows)) : null,
  ].filter(Boolean);
}

// The estimates are those of the last trade to be simulated. Only of a lone trade is that sure to be the result's.
export function convergenceViews({ command, estimates, result }) {
  const [only, ...others] = result?.results ?? [];
  const isFinal = command !== "greeks" && isEstimate(only) && !others.length && !only.sweeps;
  const all = isFinal && only.paths > (estimates.at(-1)?.paths ?? 0) ? [...estimates, only] : estimates;
  const points = all.map((estimate) => ({ ...estimate, at: estimate.paths }));
  if (points.length < 2) return [];
  const widths = points.map(({ at, low, high }) => ({ at, value: (high - low) / 2 })).filter(({ value }) => value > 0);
  return [
    lineChart(`${others.length ? "The last trade's estimate" : "Estimate"} and its interval`, "paths", points, { logX: true }),
    lineChart("Half-width of the interval", "paths", widths, { logX: true, logY: true }),
  ].filter(Boolean);
}
