"""The web page, in headless Chromium."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest

import pannier as pn
from tests.optional import need, unavailable
from tests.service.jobs import UNENDING, job, job_for, timeless

playwright = need("playwright.sync_api")
expect = playwright.expect
TIMEOUT_MILLISECONDS = 120_000  # a busy machine is slow to draw the frames that a click waits for
expect.set_options(timeout=TIMEOUT_MILLISECONDS)
ROOT = Path(__file__).parents[2]
HEDGED_BOOK, DESK = ROOT / "tests/data/hedged-book.xlsx", ROOT / "examples/desk"
pytestmark = pytest.mark.filterwarnings("ignore::pannier.InputWarning")
MARKUP = '<img src="x"><b>bold</b>'


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        path = shutil.which("chromium") or driver.chromium.executable_path
        if not os.path.exists(path):
            unavailable("Chromium is not installed")
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield driver.chromium.launch(executable_path=path, args=[offline])


@pytest.fixture
def page(browser, server, client):
    """A tab of its own for each test, whose jobs do not outlive it."""
    tab, requests, errors = browser.new_page(viewport={"width": 1366, "height": 768}), [], []
    tab.set_default_timeout(TIMEOUT_MILLISECONDS)
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error))
    tab.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
    visit(tab, server)
    yield tab
    tab.close()
    for each in client.jobs(status="running"):
        client.cancel(each["id"])
    assert not errors
    assert all(url.startswith(("http://127.0.0.1:", "blob:")) for url in requests)


def visit(page, server):
    page.goto(server.url)
    expect(page.locator("#estimate")).to_contain_text("Add a workbook")


def run(page, command, status="done"):
    page.select_option("#command", command)
    page.click("#run")
    expect(page.locator("#status")).to_have_text(status)


def add(page, files, status="read"):
    with page.expect_response("**/uploads/reading"):
        page.set_input_files("#upload", files)
    expect(page.locator("#status")).to_have_text(status)


def text_file(name, text):
    return {"name": name, "mimeType": "text/plain", "buffer": text.encode()}


def upload(page, content, status="read"):
    add(page, text_file("job.json", json.dumps(content)), status)


def enter(page, label, text):
    with page.expect_response("**/uploads/reading"):
        page.get_by_label(label, exact=True).fill(text)
        page.get_by_label(label, exact=True).blur()
    expect(page.locator("#status")).not_to_have_text("reading")


def downloaded(page, button, folder):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


def rows(page, caption):
    lines = page.get_by_role("table", name=caption, exact=True).locator("tbody tr")
    return lines.evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent))")


def figure(text):
    return float(text.partition("±")[0].replace(",", ""))


def headline(page, label):
    return figure(page.locator(".headline div", has_text=label).locator("dd").inner_text())


def records(path, sheet):
    header, *lines = need("openpyxl").load_workbook(path)[sheet].values
    return [dict(zip(header, line, strict=True)) for line in lines]


def test_a_workbook_gives_its_hedged_var_a_workbook_and_a_report(page, tmp_path):
    add(page, HEDGED_BOOK)
    assert ["hedged-book.xlsx", "Positions", "positions"] in rows(page, "Files and sheets")
    assert ["hedge", "position", "WTI:2026-07", "60,000", ""] in rows(page, "Trades and positions")
    run(page, "var")
    (expected,) = pn.run("var", HEDGED_BOOK)["measures"]
    assert headline(page, "99% VaR") == round(expected["var"]["value"]) == pytest.approx(234_620, rel=5e-3)
    expect(page.locator("#warnings")).to_contain_text("correlation_decay")
    expect(page.get_by_role("img", name="Probability of each profit")).to_be_visible()
    workbook = downloaded(page, "Excel workbook", tmp_path)
    assert workbook.name == "var-2026-03-16.xlsx"
    assert records(workbook, "measures")[0]["var.value"] == pytest.approx(expected["var"]["value"], rel=1e-14)
    shares = {row["id"]: row["contribution"] for row in records(workbook, "contributions")}
    assert shares == pytest.approx(expected["contributions"], rel=1e-14)
    assert shares["hedge"] < 0
    assert "correlation_decay" in records(workbook, "warnings")[0]["warning"]
    assert f"{expected['var']['value']:,.0f}" in downloaded(page, "HTML report", tmp_path).read_text("utf-8")


def test_a_dropped_blotter_and_curve_give_the_total_and_the_ladder(page):
    texts = {name: (DESK / name).read_text() for name in ("blotter.csv", "curve.csv")}
    dragged = page.evaluate_handle(
        """texts => {
            const data = new DataTransfer();
            for (const [name, text] of Object.entries(texts)) data.items.add(new File([text], name));
            return data;
        }""",
        texts,
    )
    page.dispatch_event("#drop", "drop", {"dataTransfer": dragged})
    expect(page.locator("#market-settings")).to_contain_text("enter the valuation date")
    enter(page, "Valuation date", "2026-03-16")
    expect(page.locator("#market-settings")).to_contain_text("The rate is 0")
    expect(page.locator("#reading-warnings")).to_contain_text("left out 'Trade Date'")
    enter(page, "Rate", "4%")
    book = pn.load(DESK / "blotter.csv", assets=DESK / "curve.csv", date="2026-03-16", rate=0.04)
    run(page, "price")
    prices = pn.run("price", book)
    assert headline(page, "Total value") == round(prices["total"]["value"], 2)
    values = {row[0]: figure(row[5]) for row in rows(page, "By trade")}
    assert values["group Crude"] == round(prices["groups"]["Crude"]["value"], 2)
    run(page, "greeks")
    ladder = pn.run("greeks", book)["ladder"]
    shown = [(month, figure(delta), figure(vega)) for _, month, delta, _, vega, _ in rows(page, "Ladder")[:4]]
    assert shown == [(x["month"], round(x["delta"]["value"]), round(x["vega_per_point"]["value"], 2)) for x in ladder]
    expect(page.get_by_role("img", name="Delta of WTI")).to_be_visible()
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    expect(page.locator("#stale")).to_be_hidden()
    enter(page, "Rate", "5%")
    page.get_by_role("tab", name="As read").press("ArrowRight")
    expect(page.locator("#stale")).to_be_visible()


def test_a_file_in_doubt_and_a_bad_setting_are_marked_in_place(page):
    page.get_by_role("button", name="Try a made-up").press("Enter")
    expect(page.locator("#status")).to_have_text("read")
    add(page, HEDGED_BOOK)
    expect(page.locator("#files li")).to_have_count(1)
    expect(page.get_by_label("Valuation date")).to_be_empty()
    add(page, text_file("prices.csv", "date,WTI\n2026-03-13,70\n"), "not read")
    expect(page.locator("#files li", has_text="prices.csv").locator(".notice")).to_contain_text("choose its role")
    page.get_by_label("Role of prices.csv").select_option("fixings")
    expect(page.locator("#as-read")).to_contain_text("1 of WTI")
    page.get_by_label("Remove prices.csv").press("Enter")
    expect(page.locator("#as-read")).not_to_contain_text("prices.csv")
    page.select_option("#command", "var")
    page.get_by_label("Horizon").fill("ten")
    page.get_by_label("Horizon").press("Enter")
    expect(page.locator("#command-settings .notice")).to_contain_text("'ten'")
    expect(page.get_by_label("Horizon")).to_have_attribute("aria-invalid", "true")


def test_a_long_book_has_its_totals_first_and_its_workbook_made_on_request(page, tmp_path):
    lines = "".join(f"T{at},swap,{at % 7},A,0.5\n" for at in range(600))
    blotter = text_file("a.csv", "id,type,strike,asset,schedule\n" + lines)
    add(page, [blotter, text_file("b.csv", "asset,model,forward,vol\nA,black,10,0.3\n")])
    run(page, "price")
    total = sum(10 - at % 7 for at in range(600))
    assert figure(rows(page, "Totals")[0][-1]) == total
    assert len(rows(page, "By trade: the first 500 of 600 rows")) == 500
    values = [row["value"] for row in records(downloaded(page, "Excel workbook", tmp_path), "results")]
    assert (len(values), sum(values)) == (600, pytest.approx(total))


def test_every_example_prices_and_its_download_is_the_librarys_result(page, http, tmp_path):
    page.click("#job-box summary")
    for name in page.locator("#example option").evaluate_all("options => options.slice(1).map(option => option.value)"):
        (tmp_path / name).write_text(http.get(f"/page/{name}").text)
        page.select_option("#example", name)
        expect(page.locator("#job")).to_have_value((tmp_path / name).read_text())
        run(page, "price")
        result = json.loads(downloaded(page, "JSON", tmp_path).read_text())
        assert timeless(result) == timeless(pn.run("price", tmp_path / name))
        assert headline(page, "Total value") == pytest.approx(result["total"]["value"], rel=1e-4)
        assert page.locator("#outcome svg").count()


def test_every_command_shows_an_uploaded_job_and_its_names_stay_text(page):
    book = job(trade_id=MARKUP, paths=4096) | {"validation": {"sweeps": [{"over": "strike", "values": [170, 190]}]}}
    book["trades"].append(book["trades"][0] | {"id": "ladder", "strike": [170, 190], "group": MARKUP})
    add(page, text_file(f"{MARKUP}.json", json.dumps(book).replace('"A"', json.dumps(f"{MARKUP} asset"))))
    wanted = {"price": "total", "greeks": "cega", "approximate": "levy", "validate": "by strike", "var": "shortfall"}
    wanted["solve"] = "correlation of"
    for command, word in wanted.items():
        run(page, command)
        text = page.inner_text("#results")
        assert MARKUP in text
        assert word in text
        assert not re.search("undefined|NaN|null|object", page.inner_html("#output"))
        assert page.locator("main img, main b").count() == 0
        assert page.locator("#results svg").count() or command in ("approximate", "solve")


@pytest.mark.parametrize(("command", "word"), [("backtest", "Kupiec"), ("explain", "unexplained")])
def test_a_backtest_and_an_explanation_are_drawn(page, command, word):
    upload(page, job_for(command))
    run(page, command)
    assert word in page.inner_text("#results")
    assert not re.search("undefined|NaN|null|object", page.inner_html("#output"))
    assert page.locator("#results svg").count()


def test_a_long_run_is_seen_to_converge_survives_a_reload_and_can_be_cancelled(page):
    upload(page, UNENDING)
    run(page, "price", "running")
    page.reload()
    expect(page.locator("#estimate")).to_contain_text("±")
    expect(page.locator("#convergence svg")).to_have_count(2)
    page.click("#cancel")
    expect(page.locator("#status")).to_have_text("cancelled")


def test_a_waiting_job_shows_why(page):
    waiting = {"command": "price", "status": "queued", "estimates": [], "warnings": ["job: is waiting for the disk"]}
    page.route("**/v1/jobs/*", lambda route: route.fulfill(json=waiting))
    upload(page, job())
    run(page, "price", "queued")
    expect(page.locator("#estimate")).to_contain_text("is waiting for the disk")


def test_the_page_asks_for_a_token_and_shows_what_is_wrong(page, strict_server, strict_client):
    visit(page, strict_server)
    upload(page, job() | {MARKUP: 1}, "not read")
    expect(page.locator("#token")).to_be_focused()
    enter(page, "The server's token", strict_client.token)
    expect(page.locator("#messages")).to_contain_text(MARKUP)
    upload(page, job() | {"trades": [{"id": "odd", "type": "cal"}]})
    run(page, "price")
    expect(page.locator("#results")).to_contain_text("did you mean 'call'")
