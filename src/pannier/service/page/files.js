// The list of files: each with its role, which the server suggests and the user may change.

import { element, notice, page } from "./elements.js";
import { inPageTerms } from "./settings.js";

const MAX_BYTES = 48 * 2 ** 20; // in base64, the largest body that a server can be set to take
const ROLES = {
  job: "whole job",
  trades: "trades",
  assets: "curve or assets",
  market: "whole market",
  vols: "vols",
  correlation: "correlation",
  fixings: "fixings",
  history: "price history",
  rate: "rates",
  positions: "positions",
  stresses: "stresses",
  scenarios: "scenarios",
  vol_history: "vol history",
  after: "later market",
  named: "named in a file",
};
const WITH_PRICES = ["fixings", "history"], BY_ASSET = ["vols", ...WITH_PRICES];
const files = new Map();
let fields = 0; // made so far, which numbers their ids

function base64(blob) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(blob.size ? reader.result.slice(reader.result.indexOf("base64,") + 7) : "");
    reader.onerror = () => reject(new Error(`${blob.name}: cannot be read; if it is a folder, drop the files in it`));
    reader.readAsDataURL(blob);
  });
}

function labelled(kind, text, input) {
  const label = element("label", "", text);
  input.id = label.htmlFor = `file-${fields++}`;
  return element("div", kind, label, input);
}

function newRow(name) {
  const role = element("select"), remove = element("button", "", "✕"), asset = element("input"), invert = element("input");
  role.append(new Option("…", ""), ...Object.entries(ROLES).map(([value, text]) => new Option(text, value)));
  role.ariaLabel = `Role of ${name}`;
  Object.assign(remove, { type: "button", ariaLabel: `Remove ${name}`, title: "Remove" });
  asset.placeholder = "from its headings";
  invert.type = "checkbox";
  const extras = element("div", "fields", labelled("field", "Asset", asset), labelled("field tick", "Reciprocal quotes", invert));
  const head = element("div", "row", element("span", "name grow", name), role, remove);
  const file = { name, role, asset, invert, extras, faults: element("div"), found: null };
  file.row = element("li", "", head, extras, file.faults);
  role.addEventListener("change", () => showExtras(file));
  remove.addEventListener("click", () => {
    page.upload.focus();
    removeFile(file);
    page.files.dispatchEvent(new Event("change", { bubbles: true }));
  });
  showExtras(file);
  page.files.append(file.row);
  return file;
}

function removeFile(file) {
  files.delete(file.name);
  file.row.remove();
}

const roleOf = (file) => file.role.value || file.found;

function showExtras(file) {
  file.extras.hidden = !BY_ASSET.includes(roleOf(file));
  file.invert.parentNode.hidden = !WITH_PRICES.includes(roleOf(file));
}

// A file with the name of an earlier one replaces it, and keeps its role.
export async function addFiles(blobs) {
  const names = blobs.map((blob) => blob.name), twice = names.find((name, at) => names.indexOf(name) < at);
  const large = blobs.find((blob) => blob.size > MAX_BYTES);
  if (twice) throw new Error(`${twice}: two of the files have this name; rename one`);
  if (large) throw new Error(`${large.name}: is larger than any server's limit of ${MAX_BYTES / 2 ** 20} MB; split it`);
  const contents = await Promise.all(blobs.map(base64));
  names.forEach((name, at) => files.set(name, Object.assign(files.get(name) ?? newRow(name), { content: contents[at] })));
}

export const clearFiles = (names) => [...files.values()].filter(({ name }) => names.includes(name)).forEach(removeFile);

export function chosenFiles() {
  return [...files.values()].map((file) => ({
    name: file.name,
    content: file.content,
    role: file.role.value || null,
    asset: (BY_ASSET.includes(roleOf(file)) && file.asset.value.trim()) || null,
    invert: WITH_PRICES.includes(roleOf(file)) && file.invert.checked,
  }));
}

// Shows the role that the server found for each file whose role the user has not chosen.
export function showRoles(found) {
  for (const { name, role } of found) {
    const file = files.get(name);
    if (!file) continue;
    if (!file.role.value) file.found = role;
    file.role.options[0].text = file.role.value ? "as it looks" : role ? ROLES[role] : "choose its role";
    showExtras(file);
  }
}

// Shows under each file the first line of an error that is about it. With no lines, this clears them.
export function markFiles(lines) {
  for (const { name, faults, role } of files.values()) {
    const line = lines.find((each) => each.startsWith(`${name}:`) || each.startsWith(`${name},`));
    faults.replaceChildren(line ? notice(inPageTerms(line.slice(name.length + 1).trim()), "bad") : "");
    role.ariaInvalid = line?.includes("`role`") ? "true" : null;
  }
}
