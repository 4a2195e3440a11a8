// The status line, errors and warnings, and the tabs.

import { counted, element, notice, page } from "./elements.js";
import { markFiles } from "./files.js";
import { inPageTerms, markSettings } from "./settings.js";

const MAX_NOTICES = 4; // further ones are folded away
const WARNING = "warning: ", NO_DATE = "market.date is not set";

export function showStatus(status, summary = "") {
  page.status.textContent = page.status.dataset.status = status;
  page.estimate.textContent = summary;
}

function notices(messages, tone, noun) {
  const all = messages.map((message) => notice(inPageTerms(message), tone)), rest = all.slice(MAX_NOTICES);
  const folded = rest.length ? [element("details", "", element("summary", "", counted(rest.length, `more ${noun}`)), ...rest)] : [];
  return [...all.slice(0, MAX_NOTICES), ...folded];
}

export const showWarnings = (place, warnings) => place.replaceChildren(...notices(warnings, "fair", "warning"));

// Shows an error under the status, and again beside each file or setting that it is about.
export function showError(error) {
  const all = error ? error.split("\n") : [], warnings = all.filter((line) => line.startsWith(WARNING));
  const lines = all.filter((line) => !warnings.includes(line) && !line.includes(NO_DATE));
  if (error?.includes(NO_DATE)) lines.unshift("market.date: is missing, and the files have dates; enter the valuation date");
  page.messages.replaceChildren(...notices(lines, "bad", "line"), ...notices(warnings, "fair", "warning"));
  markFiles(lines);
  markSettings(lines);
}

export function showTab(name) {
  for (const tab of page.tabs.children) {
    const isShown = tab === page[`${name}-tab`];
    tab.ariaSelected = String(isShown);
    tab.tabIndex = isShown ? 0 : -1;
    page[tab.getAttribute("aria-controls")].hidden = !isShown;
  }
}

page.tabs.addEventListener("click", ({ target }) => target.role === "tab" && showTab(target.getAttribute("aria-controls")));
page.tabs.addEventListener("keydown", ({ key }) => {
  if (key !== "ArrowLeft" && key !== "ArrowRight") return;
  const other = page.reading.hidden ? "reading" : "outcome";
  showTab(other);
  page[`${other}-tab`].focus();
});
