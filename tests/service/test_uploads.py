"""Files sent in a request: how they are read, what comes back, and what they cannot reach."""

import base64
import io
import json
import zipfile
from pathlib import Path

import pytest

from pannier.cli.dispatch import dispatch
from pannier.core.errors import InputError
from pannier.reports.colours import STYLE_SHEET
from pannier.service.uploads.loading import load_upload
from pannier.service.uploads.reading import reading_of
from pannier.service.uploads.request import parse_upload
from tests.optional import need
from tests.service.jobs import job_for, timeless

openpyxl = need("openpyxl")
pytestmark = pytest.mark.filterwarnings("ignore::pannier.InputWarning")
ROOT = Path(__file__).parents[2]
DATA, DESK, TABLES = ROOT / "tests/data", ROOT / "examples/desk", ROOT / "examples/tables"
TODAY = {"market.date": "2026-03-16", "market.rate": "4%"}
BLOTTER = "id,type,strike,quantity,asset,schedule\nT1,call,70,1000,WTI,2026-06\n"
CURVE = "asset,model,forward,vol\nWTI,black,71,0.45\n"


def file(name, content=None, **keys):
    """A file of an upload, from a path or from its name and contents."""
    content = name.read_bytes() if content is None else content
    encoded = base64.b64encode(content.encode() if isinstance(content, str) else content).decode()
    return {"name": getattr(name, "name", name), "content": encoded, **keys}


def reading(*files, **keys):
    return reading_of(load_upload(parse_upload({"command": "price", "files": list(files), "settings": TODAY, **keys})))


def loaded_job(body):
    return load_upload(parse_upload(body)).required_job()


def workbook(**sheets):
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(content)
    return content.getvalue()


def cells(source):
    """Every sheet's rows, without the running times."""
    tables = {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(source)}
    return {title: [timeless(dict(zip(rows[0], row, strict=True))) for row in rows] for title, rows in tables.items()}


def command_line(capsys, *words):
    dispatch([*map(str, words), "--json"])
    return timeless(json.loads(capsys.readouterr().out))


ROLES = {
    "trades": [DESK / "blotter.csv", DESK / "collar.csv", TABLES / "trades.csv", DATA / "totals-row.csv"],
    "assets": [DESK / "curve.csv", DESK / "curve-with-smiles.csv", TABLES / "assets.csv", DATA / "curve.csv"],
    "vols": [DESK / "vols-grid.csv", DESK / "vols-by-contract.csv", DATA / "vol-grid.csv"],
    "positions": [DESK / "positions.csv"],
    "stresses": [DESK / "stresses.csv"],
    "correlation": [TABLES / "correlation.csv"],
    "rate": [TABLES / "rates.csv"],
    "job": [DATA / "hedged-book.xlsx", DESK / "job.yaml"],
    None: [TABLES / "fixings.csv", TABLES / "history.csv", DATA / "prices-with-volumes.csv"],
}


@pytest.mark.parametrize(("role", "path"), [(role, path) for role, paths in ROLES.items() for path in paths])
def test_a_file_is_known_by_its_contents_whatever_its_name(role, path):
    found = reading(file(f"export{path.suffix}", path.read_bytes()))
    assert found["files"][0]["role"] == role
    assert role or "choose its `role`" in found["error"]


@pytest.mark.parametrize(
    ("name", "content", "role"),
    [
        ("WTI fixings.csv", "date,WTI\n2026-03-13,70\n", "fixings"),
        ("price_history2.csv", "Date,Settle\n2026-03-13,70\n", "history"),
        ("vol-history.csv", "date,WTI\n2026-03-13,0.4\n", "vol_history"),
        ("a.csv", "Settlements\n\nMonth,Last Trade,Open,Settle,Volume\nJun26,2026-05-19,70,71,1200\n", "assets"),
        ("a.csv", "120%,ATM,80%,contract,\n44%,42%,47%,Apr26,\n", "vols"),
        ("a.csv", "first,second,correlation\nWTI,HO,0.8\n", "correlation"),
        ("a.xlsx", workbook(Sheet1=BLOTTER), "trades"),
        ("a.xlsx", workbook(Assets=CURVE, Market="date,2026-03-16"), "market"),
        ("a.yaml", "assets: {WTI: {model: black, forward: 71, vol: 0.4}}", "market"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_other_layouts_are_known(name, content, role):
    assert reading(file(name, content))["files"][0]["role"] == role


def test_a_reading_says_what_each_sheet_was_taken_for():
    found = reading(file(DATA / "hedged-book.xlsx"), settings={})
    sheets = ("Market", "Assets", "Positions", "Stresses", "Trades")
    assert {(each["sheet"], each["kind"]) for each in found["tables"]} == {(name, name.lower()) for name in sheets}
    assert (found["trades"], found["valuation_date"], found["rate"], found["warnings"]) == (3, "2026-03-16", 0.04, [])
    assert "-100,000" in found["html"]["trades"]


def test_a_reading_warns_of_an_asset_that_the_market_lacks():
    (warning,) = reading(file("b.csv", BLOTTER.replace("WTI", "Brent")), file("c.csv", CURVE))["warnings"]
    assert "the market lacks ['Brent']" in warning


def test_a_file_that_would_replace_part_of_a_job_needs_a_role():
    book, curve = file(DATA / "hedged-book.xlsx"), file(DATA / "curve.csv")
    assert "curve.csv: would replace the assets in hedged-book.xlsx" in reading(book, curve)["error"]
    tables = reading(book, curve | {"role": "assets"})["tables"]
    assert [each["file"] for each in tables if each["kind"] == "assets"] == ["curve.csv"]


def test_a_job_names_other_uploads_by_any_path_and_an_unread_one_is_reported():
    job = "market: {assets: 'C:\\desk\\Curve.csv'}\ntrades: data/book.xlsx#Open"
    book = file("book.xlsx", workbook(Open=BLOTTER, Closed=BLOTTER))
    found = reading(book, file("curve.csv", CURVE), file("other.csv", CURVE, role="named"), job=job)
    assert (found["error"], found["trades"]) == (None, 1)
    assert [warning.partition(",")[0] for warning in found["warnings"]] == ["other.csv: is not read"]


def test_two_paths_cannot_be_one_upload():
    job = "market: {assets: monday/curve.csv}\ntrades: b.csv\nexplain: {after: tuesday/curve.csv}"
    assert "would both be the upload" in reading(file("b.csv", BLOTTER), file("curve.csv", CURVE), job=job)["error"]


def test_no_name_reaches_a_file_on_the_server(tmp_path, monkeypatch):
    (tmp_path / "there.csv").write_text(CURVE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    blotter, curve = file("b.csv", BLOTTER), file("c.csv", CURVE)
    for path in (str(tmp_path / "there.csv"), "there.csv", "~/there.csv", f"../{tmp_path.name}/there.csv"):
        cases = [
            reading(blotter, job={"market": {"assets": path}}),
            reading(blotter, job={"market": path}),
            reading(file("w.xlsx", workbook(Trades=BLOTTER, Assets=CURVE, Market=f"vols,{path}"))),
            reading(blotter, file("m.yaml", f"assets: {path}")),
            *(
                reading(blotter, curve, settings=TODAY | {key: path})
                for key in ("market.fixings", "market.history", "risk.scenarios", "risk.history", "explain.after")
            ),
        ]
        assert all("is not among the uploaded files" in found["error"] for found in cases)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"files": []}, "files: is empty"),
        ({"files": [{"name": "a.csv", "content": "a,b"}]}, "is not base64"),
        ({"files": [file("..", CURVE)]}, "is not the name of a file"),
        ({"files": [file("a.csv", CURVE), file("A.csv", CURVE)]}, "two are called"),
        ({"files": [file(f"{at}.csv", CURVE) for at in range(101)]}, "above the limit of 100"),
        ({"files": [file("a.csv", CURVE, role="trade")]}, "did you mean 'trades'"),
        ({"files": [file("a.csv", CURVE)]}, "trades: is missing"),
        ({"files": [file("a.csv", BLOTTER)]}, "market: is missing"),
        ({"files": [file("a.csv", "")]}, "a.csv: is empty"),
        ({"files": [file("a.csv", BLOTTER), file("b.csv", BLOTTER)]}, "would double its trades"),
        ({"files": [file("a.csv", CURVE), file("b.csv", CURVE)]}, "b.csv: has the role assets, as a.csv does"),
        ({"files": [file("a.csv", BLOTTER, asset="WTI")]}, "`asset` is for a file of vols"),
        ({"settings": {"date": "2026-03-16"}}, "as in market.date"),
        ({"settings": {"market.assets.WTI.vol": 0.3}}, "is not a key of a job"),
        ({"settings": {"market.dat": "2026-03-16"}}, "did you mean 'date'"),
        ({"settings": {"market.assets": "a.csv"}}, "is given as well as c.csv"),
        ({"settings": {"explain.after.date": "2026-03-17"}}, "is for explain"),
        ({"outputs": ["pdf"]}, "outputs: 'pdf' is unknown"),
    ],
)
def test_a_bad_upload_names_its_cause(body, cause):
    with pytest.raises(InputError, match=cause):
        loaded_job({"command": "price", "files": [file("b.csv", BLOTTER), file("c.csv", CURVE)]} | body)


def test_tables_give_the_command_lines_result_and_workbook(http, capsys, tmp_path):
    flags = {"trades": "blotter", "assets": "curve", "vols": "vols-grid", "positions": "positions"}
    paths = {flag: DESK / f"{name}.csv" for flag, name in flags.items()}
    ignored = ["Trade Date", "Counterparty", "Premium"]
    settings = TODAY | {"risk.scenarios": 4096, "format.ignore": ignored}
    body = {"command": "var", "files": [file(path) for path in paths.values()], "settings": settings}
    words = [*(f"--{flag}={path}" for flag, path in paths.items()), *(f"--ignore={name}" for name in ignored)]
    output = tmp_path / "var.xlsx"
    expected = command_line(
        capsys, "var", *words, "--date=2026-03-16", "--rate=4%", "--scenarios=4096", "--output", output
    )
    assert timeless(http.post("/v1/uploads/result", json=body).json()) == expected
    response = http.post("/v1/uploads/workbook", json=body)
    assert "results.xlsx" in response.headers["content-disposition"]
    assert cells(io.BytesIO(response.content)) == cells(output)


def test_prices_may_come_as_a_file_for_each_asset_and_as_reciprocals():
    prices = [file("x.csv", "date,close\n2026-03-13,0.0125\n", role="fixings", asset="WTI", invert=True)]
    body = {"command": "price", "files": [file("b.csv", BLOTTER), file("c.csv", CURVE), *prices], "settings": TODAY}
    assert list(loaded_job(body).market.fixings["WTI"].values()) == [80]


def test_a_later_curve_keeps_the_rest_of_the_market(http, capsys, tmp_path):
    market = "{date: 2026-03-1%d, rate: 0.04, assets: {WTI: {model: black, forward: %d, vol: 0.45}}}"
    for name, text in (("b.csv", BLOTTER), ("before.yaml", market % (6, 71)), ("after.yaml", market % (7, 73))):
        (tmp_path / name).write_text(text)
    flags = {"trades": "b.csv", "market": "before.yaml", "after": "after.yaml"}
    expected = command_line(capsys, "explain", *(f"--{flag}={tmp_path / name}" for flag, name in flags.items()))
    files = [file(tmp_path / "b.csv"), file(tmp_path / "before.yaml")]
    for later, settings in (
        (file("c.csv", CURVE.replace("71", "73"), role="after"), {"explain.after.date": "2026-03-17"}),
        (file(tmp_path / "after.yaml", role="after"), {}),
    ):
        body = {"command": "explain", "files": [*files, later], "settings": settings}
        assert timeless(http.post("/v1/uploads/result", json=body).json()) == expected


@pytest.mark.parametrize(
    "command", ["price", "greeks", "approximate", "validate", "var", "solve", "backtest", "explain"]
)
def test_every_command_has_every_output_as_the_schema_says(http, client, command):
    book = job_for(command, trade_id="<b>bold</b>", paths=4096)
    book["trades"] += [book["trades"][0] | {"id": "ladder", "strike": [170, 190]}, {"id": "<i>bad</i>"}]
    outputs, settings = ["reading", "summary", "workbook", "report"], {"risk.skip_failed": True}
    body = {"command": command, "files": [], "job": book, "settings": settings, "outputs": outputs}
    result = client.wait(http.post("/v1/jobs", json=body).json()["id"])
    schema = {"$ref": "#/components/schemas/UploadAnswer", "components": http.get("/openapi.json").json()["components"]}
    need("jsonschema").Draft202012Validator(schema).validate(result)
    made = result["outputs"]
    assert cells(io.BytesIO(base64.b64decode(made.pop("workbook"))))
    assert "&lt;i&gt;bad" in made["summary"]["main"]
    assert "&lt;i&gt;bad" in made["report"]
    markup = json.dumps([made["reading"]["html"], made["summary"], made["report"]])
    assert not any(tag in markup for tag in ("<b>", "<i>"))


def test_the_page_and_a_report_have_one_set_of_colours(http):
    example = http.get("/openapi.json").json()["paths"]["/v1/uploads/report"]["post"]["requestBody"]["content"]
    report = http.post("/v1/uploads/report", json=example["application/json"]["example"])
    assert report.headers["content-type"].startswith("text/html")
    assert http.get("/page/colours.css").text == STYLE_SHEET
    assert STYLE_SHEET in report.text


def inflating(filler):
    """A small workbook whose sheet of trades unpacks to a great deal."""
    content = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(Trades=BLOTTER, Assets=CURVE))) as source,
        zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            part = source.read(name)
            target.writestr(name, part.replace(b"</sheetData>", filler + b"</sheetData>") if "sheet1" in name else part)
    return content.getvalue()


def test_uploads_are_under_the_servers_token_and_limits(strict_http):
    def post(content, **options):
        return strict_http.post("/v1/uploads/reading", json={"files": [file("a.xlsx", content)]}, **options)

    assert post(b"", headers={"Authorization": ""}).status_code == 401
    assert post(bytes(200_000)).status_code == 413
    assert "millions of blank or repeated cells" in post(inflating(b"<row/>" * 5_000_000)).json()["error"]
    one_cell = post(inflating(b'<row><c t="inlineStr"><is><t>' + b"a" * 70_000_000 + b"</t></is></c></row>"))
    assert one_cell.status_code == 413
    assert one_cell.json()["error"].startswith("job: needs more")  # memory, or on a busy machine time
    assert post(workbook(Trades=BLOTTER, Assets=CURVE)).json()["trades"] == 1
