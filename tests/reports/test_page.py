"""The page frame: names stay text, nothing is fetched, and the job on a page is the job that ran."""

import base64
import json
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

import pannier as pn
from pannier.jobs.parsing import load_job
from pannier.reports import blocks, inputs
from pannier.reports.page import page, write_page
from pannier.reports.plots import literal, plot, style_axes
from tests.optional import need
from tests.pages import Page

AWKWARD = "_<b>A&B</b> \"$\\frac$\" '原油'"
EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.*ml"))


def test_every_block_keeps_its_text_as_text():
    parts = [make(AWKWARD) for make in (blocks.heading, blocks.subheading, blocks.paragraph, blocks.notice)]
    parts += [blocks.facts({AWKWARD: AWKWARD}), blocks.listing(AWKWARD, AWKWARD)]
    parts += [blocks.table([AWKWARD, "n"], [[AWKWARD, 1234], [blocks.Cell(AWKWARD, "bad", 2)]], AWKWARD)]
    found = Page(page(AWKWARD, parts).replace("<wbr>", ""))
    assert "b" not in found.tags
    assert found.texts.count(AWKWARD) == 15  # twelve, the title twice, and the link to the heading
    assert "1,234" in found.texts
    assert all(link.startswith("#") for link in found.links)


def test_unseen_characters_are_spelled_out():
    assert blocks.escaped("a\u202eb\x00\ud800") == r"a\u202eb\x00\ud800"


def test_a_plot_is_inside_the_page_and_shows_names_as_written():
    need("matplotlib")

    def draw(figure):
        axes = figure.subplots()
        axes.plot([0, 1], label=literal(AWKWARD))
        axes.legend()
        style_axes(axes, AWKWARD, "y")

    (source,) = Page(plot(draw, AWKWARD).markup).links
    image = ElementTree.fromstring(base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")))
    assert [text.strip() for text in image.itertext()].count(AWKWARD) == 2


def test_without_matplotlib_the_page_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install 'matplotlib" in Page(plot(print, "caption").markup).texts[0]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_the_job_on_the_page_is_the_job(example):
    job = load_job(example)
    parts = [*inputs.market_blocks(job.market), *inputs.trade_blocks(job.trades[0]), inputs.method_block(job.method)]
    found = Page(page("inputs", parts + inputs.job_blocks(job.market, job.trades, job.method)))
    again = load_job(json.loads(found.texts[-1]))
    assert (again.market, again.trades, again.method) == (job.market, job.trades, job.method)
    assert set(job.market.assets) <= set(found.texts)


@pytest.mark.parametrize(("name", "remedy"), [("job.json", "end it in .html"), ("no/a.html", "create the folder")])
def test_a_bad_path_is_refused(tmp_path, name, remedy):
    with pytest.raises(pn.InputError, match=re.escape(remedy)):
        write_page(tmp_path / name, "")
