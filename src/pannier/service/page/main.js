// Reads the inputs whenever they change, and runs them as a job. Its id is kept in the URL, so that a reload finds it.

import { api, follow, jobPath, pause } from "./api.js";
import { count, counted, element, interval, page } from "./elements.js";
import { addFiles, chosenFiles, clearFiles, showRoles } from "./files.js";
import { chosenSettings, showMarket } from "./settings.js";
import { showError, showStatus, showTab, showWarnings } from "./status.js";
import { convergenceViews, readingViews, resultViews } from "./views.js";

const EXAMPLES = {
  "Asian basket": "basket.yaml",
  "Crack spread, over a ladder of strikes": "ladder.yaml",
  "A book of four trades": "book.yaml",
};
const EXAMPLE_FILES = ["blotter.csv", "curve.csv"];
const EXAMPLE_MARKET = { "market-date": "2026-03-16", "market-rate": "4%", "market-currency": "USD" };
const DOWNLOADS = { workbook: "xlsx", report: "html" };
// Beyond this many trades, the workbook and the report would hold up the result, so they wait for a click.
const LONG_BOOK = { price: 300, greeks: 300, approximate: 300, otherwise: 10_000 };
const TYPING_MILLISECONDS = 150; // a date field changes at each key

let reading = null; // the last that the server gave
let reader = new AbortController(); // of the reading under way
let activeId = null, isBusy = false, runs = 0, exampleText = "";
let finished = null; // the run on show: its command, result and outputs, and the body that made it

function inputs(command) {
  const job = page.job.value.trim() ? page.job.value : undefined;
  return { command, files: chosenFiles(), job, settings: chosenSettings(command) };
}

function showReading(found, isEmpty = false) {
  reading = found;
  page.welcome.hidden = !isEmpty;
  const waiting = isEmpty ? [] : [element("p", "muted", "The book and the market appear here once they can be read.")];
  page["as-read"].replaceChildren(...(found?.html ? readingViews(found) : waiting));
  showWarnings(page["reading-warnings"], found?.warnings ?? []);
  showRoles(found?.files ?? []);
  showMarket(found);
}

async function read() {
  reader.abort();
  const { signal } = (reader = new AbortController()), runsBefore = runs;
  const report = (status, summary, error) => {
    if (isBusy || runs > runsBefore) return; // the status is the run's
    showStatus(status, summary);
    showError(error);
  };
  try {
    const body = inputs();
    if (!body.files.length && !body.job) {
      showReading(null, true);
      return report("ready", "Add a workbook, or a blotter and a curve.");
    }
    if (!isBusy) showStatus("reading");
    await pause(TYPING_MILLISECONDS);
    const found = await api("POST", "uploads/reading", body, signal);
    showReading(found);
    if (found.error) return report("not read", "The inputs need a change.", found.error);
    const failed = found.errors.length ? `, and ${count(found.errors.length)} that cannot be read` : "";
    report("read", `${counted(found.trades, "trade")}${failed}, with ${counted(found.assets.length, "asset")} in the market.`);
  } catch (error) {
    if (signal.aborted) return;
    showReading(null);
    report("not read", "", error.message);
  }
}

// Marks the results on show as stale, unless they are those of the present inputs.
function checkResults() {
  let isSame = false;
  try {
    isSame = JSON.stringify(inputs(finished?.command)) === JSON.stringify(finished?.body);
  } catch {} // a setting that cannot be read is a change too
  page.stale.hidden = !finished || isSame || (!finished.body && !page.files.children.length && !page.job.value);
  page.downloads.hidden = !finished;
}

function inputsChanged() {
  if (!isBusy) showTab("reading");
  checkResults();
  return read();
}

function setBusy(value) {
  isBusy = value;
  for (const id of ["run", "workbook", "report"]) page[id].ariaDisabled = String(value);
  page.progress.hidden = !value;
  page.progress.removeAttribute("value");
  if (!value && document.activeElement === page.cancel) page.run.focus();
  page.cancel.disabled = true;
}

// Follows a job to its end. `start` returns its id, and `done` gets its last status if it succeeds.
async function working(start, done) {
  if (isBusy) return;
  runs++;
  setBusy(true);
  showError(null);
  showStatus("sending");
  page.status.scrollIntoView({ block: "center" });
  try {
    activeId = await start();
    page.cancel.disabled = false;
    const job = await follow(activeId, showProgress);
    if (job.status === "failed") throw new Error(job.error);
    showStatus(job.status, job.command);
    if (job.status === "done") done(job);
  } catch (error) {
    showStatus("failed");
    showError(error.message);
  } finally {
    setBusy(false);
    checkResults();
  }
}

function showProgress(job) {
  if (!job) return showStatus("queued", "The server does not answer. It keeps the job, and this page keeps asking.");
  const paths = job.paths ? `${count(job.paths)} paths` : null;
  const parts = job.status === "running" ? [interval(job.estimate), paths, `${Math.floor(100 * job.progress)}%`] : job.warnings;
  showStatus(job.status, [job.command, ...parts].filter(Boolean).join(" · "));
  if (job.progress) page.progress.value = job.progress;
  if (!finished) page.convergence.replaceChildren(...convergenceViews(job));
}

function showResult(job, body) {
  const { outputs = {}, output_errors: errors = {}, ...result } = job.result;
  finished = { command: job.command, result, outputs, errors, body };
  const valued = [result.valuation_date && `on ${result.valuation_date}`, result.currency && `in ${result.currency}`];
  showStatus("done", [job.command, ...valued].filter(Boolean).join(" "));
  showError(errors.summary);
  showWarnings(page.warnings, result.warnings);
  if (outputs.reading && !reading) showReading(outputs.reading);
  const summary = outputs.summary ?? { headline: {}, main: "", details: "" }; // a program's job may have none
  page.results.replaceChildren(...resultViews(job.command, result, summary));
  page.convergence.replaceChildren(...convergenceViews(job));
}

function run() {
  let body;
  return working(
    async () => {
      finished = null;
      checkResults();
      showWarnings(page.warnings, []);
      page.results.replaceChildren();
      page.convergence.replaceChildren();
      history.replaceState(null, "", location.pathname);
      body = inputs(page.command.value);
      const isLong = (reading?.trades ?? Infinity) > (LONG_BOOK[body.command] ?? LONG_BOOK.otherwise);
      const outputs = ["reading", "summary", ...(isLong ? [] : Object.keys(DOWNLOADS))];
      const { id } = await api("POST", "jobs", { ...body, outputs });
      history.replaceState(null, "", `#${id}`);
      showTab("outcome");
      return id;
    },
    (job) => showResult(job, body),
  );
}

function save(content, suffix) {
  const link = element("a");
  link.href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  link.download = `${[finished.command, finished.result.valuation_date].filter(Boolean).join("-")}.${suffix}`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

// A run is seeded, so a download that was left for later repeats the numbers on show.
async function download(name) {
  const { outputs, errors, body, result } = finished;
  if (!(name in outputs) && !(name in errors) && body) {
    await working(
      async () => (await api("POST", "jobs", { ...body, outputs: [name] })).id,
      ({ result: again }) => {
        Object.assign(outputs, again.outputs);
        Object.assign(errors, again.output_errors);
      },
    );
  }
  if (name in errors || !(name in outputs || body)) {
    showError(errors[name] ?? `This run kept no ${name}. Add its files, and run it again.`);
  }
  if (!(name in outputs)) return;
  const content = outputs[name];
  save(name === "workbook" ? Uint8Array.from(atob(content), (char) => char.charCodeAt(0)) : content, DOWNLOADS[name]);
}

async function add(blobs) {
  await addFiles(blobs);
  if (page.job.value === exampleText) page.job.value = page.example.value = "";
  if (page.files.dataset.example) dropExampleFiles(blobs);
  await inputsChanged();
}

// The made-up files and their date must not stay in a user's own book.
function dropExampleFiles(blobs) {
  clearFiles(EXAMPLE_FILES.filter((name) => !blobs.some((blob) => blob.name === name)));
  for (const [id, value] of Object.entries(EXAMPLE_MARKET)) {
    const input = document.getElementById(id);
    if (input.value === value) input.value = "";
  }
  delete page.files.dataset.example;
}

const fetched = async (name) => (await fetch(`page/${name}`)).text();

async function chooseExample() {
  if (!page.example.value) return;
  page.job.value = exampleText = await fetched(page.example.value);
  if (page.files.dataset.example) dropExampleFiles([]);
  await inputsChanged();
}

async function tryFiles() {
  await addFiles(await Promise.all(EXAMPLE_FILES.map(async (name) => new File([await fetched(name)], name))));
  for (const [id, value] of Object.entries(EXAMPLE_MARKET)) document.getElementById(id).value = value;
  page.files.dataset.example = "true";
  page.run.focus();
  await inputsChanged();
}

function on(node, type, action) {
  node.addEventListener(type, async (event) => {
    try {
      await action(event);
    } catch (error) {
      showError(error.message);
    }
  });
}

page.example.append(...Object.entries(EXAMPLES).map(([name, file]) => new Option(name, file)));
on(page.form, "change", ({ target }) => {
  if (target === page.example) return chooseExample();
  if (target === page.command || page["command-settings"].contains(target)) return checkResults();
  if (target === page.token && !finished && location.hash) return resume();
  if (target !== page.upload) return inputsChanged();
  const chosen = [...target.files];
  target.value = "";
  return add(chosen);
});
on(page.form, "submit", (event) => {
  event.preventDefault();
  return run();
});
on(page.cancel, "click", () => api("POST", `${jobPath(activeId)}/cancel`));
on(page.try, "click", tryFiles);
on(page.download, "click", () => save(JSON.stringify(finished.result, null, 2), "json"));
for (const name of Object.keys(DOWNLOADS)) on(page[name], "click", () => download(name));

const hasFiles = (event) => event.dataTransfer.types.includes("Files");
on(document, "dragover", (event) => {
  if (!hasFiles(event)) return;
  event.preventDefault();
  document.body.classList.add("dragging");
});
on(document, "dragleave", () => document.body.classList.remove("dragging"));
on(document, "drop", (event) => {
  if (!hasFiles(event)) return;
  event.preventDefault();
  document.body.classList.remove("dragging");
  return add([...event.dataTransfer.files]);
});

function resume() {
  showTab("outcome");
  return working(() => location.hash.slice(1), showResult);
}

await read();
if (location.hash) resume();
