"""The manual's examples give the results shown, every link leads somewhere, and every notebook executes."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

import pannier as pn
from tests.optional import need
from tests.shown_results import compare_listing, compare_tables, run_console, run_python

pytestmark = pytest.mark.filterwarnings("error::pannier.InputWarning")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


# How many results each page shows, so that a change of format cannot quietly stop them from being compared.
LEAST_COMPARED = {
    "README.md": 1,
    "approximations.md": 2,
    "barriers.md": 2,
    "commodity-models.md": 2,
    "greeks.md": 3,
    "pricing.md": 1,
    "smiles.md": 2,
    "solving.md": 2,
    "validation.md": 1,
    "methods/sampling.md": 2,
    "walkthrough.md": 180,
}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_examples_give_the_results_shown(page, tmp_path, monkeypatch):
    """A block fenced `python notest` needs a server, and is only compiled. One fenced with a path lists that file.

    Simulated figures may move within their error bars, so a fence such as `console rtol=1e-3` says how far.
    """
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, compared = {"__name__": "manual"}, 0
    for fence, block in re.findall(r"^```(.*?)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if fence == "python notest":
            compile(block, page.name, "exec")
        elif fence.startswith("python"):
            compared += run_python(block, names, page.name)
        elif " examples/" in fence:
            compared += compare_listing(Path(fence.split()[1]).read_text(), block)
        else:
            compared += run_console(block, float(fence.partition("rtol=")[2] or 0))
    assert compared >= LEAST_COMPARED.get(name_of(page), 0)


@pytest.mark.parametrize(
    ("expression", "right", "wrong"),
    [
        ("2 / 3", "0.667, rounded", "0.666, rounded"),
        ("-2e-7 / 3", "-6.7e-8", "6.7e-8"),
        ("21", "21", "22"),
        ("'shifted'", "'shifted'", "'shift'"),
        ("'needs weights'", "'needs ...'", "'wants ...'"),
        ("Estimate(1.2346, 0.0001, 1.2344, 1.2348)", "1.2345 ± 0.0002", "1.2343 ± 0.0002"),
        ("Estimate(1.2346, 0.0001, 1.2344, 1.2348)", "1.2346 ± 0.0003", "1.2346 ± 0.0009"),
        ("Estimate(1.2346, 0.1, 1.0346, 1.4346)", "1.2 ± 0.2", "1.2346 ± 0.0002"),
        ("Estimate(1.2346, 0.1, 1.0346, 1.4346)", "1.2345", "1.2344"),
    ],
)
def test_a_wrong_result_in_a_comment_fails(expression, right, wrong):
    assert run_python(f"{expression}  # {right}\n", {"Estimate": pn.Estimate}) == 1
    with pytest.raises(AssertionError, match="is shown as"):
        run_python(f"{expression}  # {wrong}\n", {"Estimate": pn.Estimate})


def test_a_result_that_cannot_be_compared_fails():
    with pytest.raises(AssertionError, match="beside an expression"):
        run_python("third = 1 / 3  # 0.333\n", {})


def test_a_wrong_figure_in_a_table_fails_and_another_time_does_not():
    table = "trade  value          seconds\n-----  -------------  -------\nasian  {} ± 0.002  {}\n".format
    assert compare_tables(table(4.963, 0.5), table(4.962, 0.01)) == 2
    with pytest.raises(AssertionError, match="is shown as"):
        compare_tables(table(4.966, 0.01), table(4.962, 0.01))
    money = "trade     value\n-----  --------\nasian  {}\n".format
    assert compare_tables(money("1,167.12"), money("1,167.13")) == 2
    with pytest.raises(AssertionError, match="is shown as"):
        compare_tables(money("1,167.11"), money("1,167.13"))


def test_a_wrong_excerpt_fails():
    printed = "Took 3 s\n\nLosses\ntrade     VaR\n-----  ------\nasian  10,000\nother       5\n"
    shown = "...\nLosses\ntrade     VaR\n-----  ------\nasian  {}\n...\n".format
    assert compare_tables(printed, shown("10,050"), rtol=0.01) == 2
    with pytest.raises(AssertionError, match="is shown as"):
        compare_tables(printed, shown("10,150"), rtol=0.01)
    with pytest.raises(AssertionError, match="the command prints"):
        compare_tables(printed, shown("10,000").replace("Losses", "Gains"))
    assert compare_listing("a,b\n1,2\n3,4\n", "a,b\n...\n3,4\n") == 2
    with pytest.raises(AssertionError, match="does not have"):
        compare_listing("a,b\n11,2\n", "a,b\n...\n1,2\n")


def test_the_walkthroughs_plots_can_be_drawn_again(tmp_path):
    need("matplotlib")
    runpy.run_path(ROOT / "docs/images/draw.py")["main"](tmp_path)
    shown = re.findall(r"\(images/(.*?)\)", (ROOT / "docs/walkthrough.md").read_text())
    assert {path.name for path in tmp_path.iterdir()} == set(shown)


def test_every_page_that_the_code_names_exists():
    folders = ("src", "benchmarks", "examples", "notebooks")
    suffixes = (".py", ".h", ".cu", ".yaml", ".toml", ".ipynb", ".html", ".js")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in suffixes]
    links = [link for path in files for link in re.findall(r"(docs/[\w/-]+\.md)(?:#([\w-]+))?", path.read_text())]
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        assert not anchor or anchor in anchors(ROOT / path), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w/-]+\.md)", PAGES[0].read_text()))
    assert listed == {name_of(page) for page in PAGES[1:]}


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_executes_and_plots(path):
    notebook = need("nbformat").read(path, 4)
    need("nbclient").NotebookClient(notebook, timeout=300, resources={"metadata": {"path": path.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
