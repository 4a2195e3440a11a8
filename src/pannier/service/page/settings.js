// The form's settings. Each is the key of a job that it replaces, and a blank one leaves the job's own value.

import { element, notice, page, percent } from "./elements.js";

const words = (text) => text.split(",").map((word) => word.trim()).filter(Boolean);

function renamings(text) {
  const pairs = words(text).map((word) => word.split("=").map((side) => side.trim()));
  if (pairs.every((sides) => sides.length === 2 && sides.every(Boolean))) return Object.fromEntries(pairs);
  throw new Error("format.columns: write each as OLD=NEW, with commas between them");
}

// A setting is [key, label, options]. `hint` shows in a blank field, and `parse` converts the text.
const MARKET = [
  ["market.date", "Valuation date", { type: "date" }],
  ["market.rate", "Rate", { hint: "as in 4%" }],
  ["market.currency", "Currency", { hint: "as in USD" }],
];
const FORMAT = [
  ["format.decimal", "Decimal mark", { choices: { ".": "point: 1,234.5", ",": "comma: 1.234,5" } }],
  ["format.date_order", "Date order", { choices: { dmy: "day first", mdy: "month first" } }],
  ["format.ignore", "Columns and sheets to ignore", { hint: "names, with commas between them", parse: words, whole: true }],
  ["format.columns", "Columns to rename", { hint: "as in Nominal=quantity", parse: renamings, whole: true }],
  ["format.encoding", "Encoding", { hint: "as in cp1251" }],
  ["market.repair_correlation", "Use the nearest valid correlation", { type: "checkbox", whole: true }],
  ["market.correlation", "One correlation for every pair", { hint: "a number, or history", whole: true }],
];
const METHOD = [
  ["method.rtol", "Relative tolerance", { hint: "as in 0.0001" }],
  ["method.paths", "Or a number of paths", {}],
  ["method.seed", "Seed", {}],
  ["market.smile", "Smiles", { choices: { by_strike: "by strike", consistent: "consistent" } }],
];
const CONFIDENCE = ["risk.confidence", "Confidence", { hint: "as in 95%, 99%" }];
const FILTER = ["risk.filter", "EWMA filter of the history", { hint: "as in 0.94" }];
const SKIP = ["risk.skip_failed", "Leave out trades that fail, and list them", { type: "checkbox", whole: true }];
const METHODS = { hint: "as in levy, curran", whole: true };
const UNKNOWNS = Object.fromEntries(
  ["strike", "call_strike", "put_strike", "vol", "correlation"].map((name) => [name, name.replace("_", " ")]),
);
const COMMANDS = {
  price: ["values and totals", []],
  greeks: ["the ladder, and each trade's", [["greeks.only", "Only these Greeks", { hint: "as in delta, vega", whole: true }]]],
  var: ["value at risk and shortfall", [
    ["risk.horizon", "Horizon", { hint: "as in 10d" }],
    CONFIDENCE,
    ["risk.scenarios", "Scenarios", { hint: "a count, or history" }],
    ["risk.vol_of_vol", "Vol of vol", { hint: "as in 80%" }],
    ["risk.window", "Returns of the history", { hint: "as in 500" }],
    FILTER,
    SKIP,
  ]],
  backtest: ["VaR against a history", [["risk.window", "Returns behind each VaR", { hint: "as in 250" }], CONFIDENCE, FILTER, SKIP]],
  explain: ["a change in value, by cause", [["explain.after.date", "Date of the later curve", { type: "date" }]]],
  solve: ["a strike, vol or correlation", [
    ["solve.unknown", "Unknown", { choices: UNKNOWNS }],
    ["solve.target", "Target value, or a quote", { hint: "as in 0" }],
    ["solve.asset", "Whose vol", {}],
    ["solve.pair", "Whose correlation", { hint: "as in WTI, HO", parse: words }],
  ]],
  approximate: ["closed forms", [
    ["approximation.approximations", "Methods", METHODS],
    ["approximation.greeks", "With their Greeks", { type: "checkbox", whole: true }],
  ]],
  validate: ["errors of closed forms", [
    ["validation.approximations", "Methods", METHODS],
    ["validation.sweeps", "Sweep over", { hint: "as in strike, vol", parse: words }],
    ["validation.max_error", "Largest error allowed", { hint: "as in 1%" }],
  ]],
};

const NEEDS = {
  backtest: "This needs a file whose role is “price history”.",
  explain: "This needs a file whose role is “later market”. If that is a curve alone, give its date.",
};

const settings = [];

// `command` is set on the settings that only one command takes.
function field([key, label, { type = "text", hint, choices, parse, whole }], command) {
  const input = element(choices ? "select" : "input"), caption = element("label", "", label);
  if (choices) input.append(new Option("from the files", ""), ...Object.entries(choices).map(([value, text]) => new Option(text, value)));
  else Object.assign(input, { type, placeholder: hint ?? "", autocomplete: "off", spellcheck: false });
  input.id = caption.htmlFor = [command, key].filter(Boolean).join("-").replaceAll(".", "-");
  const isTick = type === "checkbox";
  const value = () => (isTick ? input.checked || null : input.value.trim() ? (parse ?? String)(input.value.trim()) : null);
  settings.push({ key, command, input, value });
  return element("div", `field${whole ? " whole" : ""}${isTick ? " tick" : ""}`, caption, input);
}

// The library's messages name a job's keys and the command's flags. Here those are fields with labels.
export function inPageTerms(message) {
  const labels = Object.fromEntries(FORMAT.map(([key, label]) => [key.split(".").at(-1), `“${label}”`]));
  Object.assign(labels, { role: "role", asset: "asset" });
  return message.replace(/ \(--[^()]*\)/g, "").replace(/`(\w+)`/g, (whole, key) => (Object.hasOwn(labels, key) ? labels[key] : whole));
}

const forRun = (command) => settings.filter((setting) => !setting.command || setting.command === command);

// Returns the settings that are filled in. With no command, they are those that bear on reading.
export function chosenSettings(command) {
  for (const { key, input } of forRun(command)) {
    if (input.validity.badInput) throw new Error(`${key}: is not a whole date; complete it, or clear it`);
  }
  return Object.fromEntries(forRun(command).map(({ key, value }) => [key, value()]).filter(([, value]) => value != null));
}

// Shows under each setting the lines of an error that are about it. With no lines, this clears them.
export function markSettings(lines) {
  for (const node of page.inputs.querySelectorAll(".fields > .notice")) node.remove();
  for (const { input } of settings) input.removeAttribute("aria-invalid");
  for (const { key, input } of forRun(page.command.value)) {
    const name = key.split(".").at(-1), isFormat = key.startsWith("format.");
    const own = lines.filter((line) => line.startsWith(`${key}:`) || line.startsWith(`${name}:`));
    const remedies = lines.filter((line) => line.includes(isFormat ? `\`${name}\`` : key));
    if (!own.length && !remedies.length) continue;
    input.ariaInvalid = "true";
    input.closest("details")?.setAttribute("open", "");
    if (own.length) input.closest(".fields").append(notice(inPageTerms(own.join("\n")), "bad"));
  }
}

// Says what date and rate the run will have, since a rate that the files lack is 0.
export function showMarket(reading) {
  const { valuation_date: date, rate, currency } = reading ?? {}, blank = (id) => !document.getElementById(id).value;
  const fromFiles = [
    date && blank("market-date") && date,
    rate && blank("market-rate") && (typeof rate === "number" ? `a rate of ${percent(rate, 6)}` : "a curve of rates"),
    currency && blank("market-currency") && currency,
  ].filter(Boolean);
  const lacksRate = rate === 0 && blank("market-rate");
  marketNote.replaceChildren(
    fromFiles.length ? `From the files: ${fromFiles.join(", ")}. An entry above replaces it.` : "",
    lacksRate ? element("span", "notice fair", "The rate is 0. Enter one if the files lack it.") : "",
  );
}

function showCommand() {
  page.run.textContent = `Run ${page.command.value}`;
  for (const group of page["command-settings"].children) group.hidden = group.dataset.command !== page.command.value;
}

const marketNote = element("p", "hint");
page["market-settings"].append(...MARKET.map((setting) => field(setting)), marketNote);
page["format-settings"].append(...FORMAT.map((setting) => field(setting)));
page["method-settings"].append(...METHOD.map((setting) => field(setting)));
for (const [command, [summary, own]] of Object.entries(COMMANDS)) {
  const group = element("div", "fields", ...own.map((setting) => field(setting, command)));
  if (own.length) group.append(element("p", "hint", NEEDS[command] ?? "A blank leaves the files' own setting, or the default."));
  group.dataset.command = command;
  page.command.append(new Option(`${command}: ${summary}`, command));
  page["command-settings"].append(group);
}
page.command.addEventListener("change", showCommand);
showCommand();
