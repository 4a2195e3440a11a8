// DOM builders and number formats. A user's text enters as text nodes, or in the reports' blocks, which escape it.

const LONG_TABLE = 40; // rows, beyond which a table scrolls
const SHORT_CELL = 26; // characters, up to which a cell stays on one line

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child != null));
  return node;
}

export const notice = (text, tone = "fair") => element("p", `notice ${tone}`, text);
export const pair = (...children) => element("div", "pair", ...children);
export const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((node) => [node.id, node]));

// Returns the nodes of the report blocks that the server sent. A table that scrolls can be reached by keyboard.
export function blocks(html) {
  const { body } = new DOMParser().parseFromString(html, "text/html");
  for (const table of body.querySelectorAll(".table")) {
    table.tabIndex = 0;
    table.role = "group";
    table.classList.toggle("long", table.querySelectorAll("tr").length > LONG_TABLE);
    table.ariaLabel = table.querySelector("caption")?.textContent ?? "Table";
  }
  for (const cell of body.querySelectorAll("td")) cell.classList.toggle("short", cell.textContent.length <= SHORT_CELL);
  return [...body.children];
}

export const count = (value) => value.toLocaleString("en-US");

export function number(value, digits = 7) {
  if (value == null) return null;
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e15)) return value.toExponential(Math.min(digits, 4) - 1);
  return value.toLocaleString("en-US", { maximumSignificantDigits: digits });
}

export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (share, digits = 3) => (share == null ? null : `${number(100 * share, digits)}%`);

// Formats "value ± half-width", with the half-width rounded up to one digit and the value to the same place.
export function interval(estimate) {
  if (estimate == null) return null;
  const { value, low, high } = estimate;
  const half = Math.max(high - value, value - low);
  if (half <= 1e-12 * Math.abs(value)) return number(value, 12);
  const place = Math.floor(Math.log10(half));
  const rounded = Math.ceil(half / 10 ** place - 1e-9) * 10 ** place;
  if (place < -10) return `${value.toExponential(3)} ± ${rounded.toExponential(0)}`;
  const decimals = Math.max(0, -place);
  const fixed = (x) => x.toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  return `${fixed(value)} ± ${fixed(rounded)}`;
}
