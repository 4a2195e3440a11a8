"""Lays out a book's Greeks."""

from collections.abc import Iterator, Mapping
from typing import Any

from pannier.core.text_tables import amount, places_for
from pannier.jobs.greeks_summary import ladder_rows, notes, other_rows, trade_rows
from pannier.jobs.job import Job
from pannier.jobs.outcomes import failures
from pannier.jobs.summaries import (
    Summary,
    book_blocks,
    entries_by_strike,
    note_blocks,
    row_blocks,
    total_headline,
)
from pannier.sensitivities.ladder import HEADINGS

TITLE = "Greeks"
UNITS = {
    "value": "",
    "delta": "per unit of price",
    "partial_delta": "per unit of price, vols held",
    "bucket_delta": "per unit of the pillar's price",
    "gamma": "per unit of each price",
    "partial_gamma": "per unit of each price, vols held",
    "vega": "per 1.00 of vol",
    "pillar_vega": "per 1.00 of the vol at that time",
    "bucket_vega": "per 1.00 of the pillar's vol",
    "cega": "per 1.00 of correlation",
    "rho": "per 1.00 of rate",
    "theta": "per year that passes",
    "vanna": "per unit of price and 1.00 of vol",
    "volga": "per 1.00 of vol, twice",
    "rho_by_currency": "per 1.00 of that currency's rate",
}

Row = tuple[str, str | None, str | None, Mapping[str, Any]]  # the Greek, up to two names, and the estimate


def summary(result: dict[str, Any], job: Job) -> Summary:
    if "value" not in result["total"]:
        return Summary({}, [])
    headline, star = total_headline(result), " *" * ("left_out" in result["total"])
    for field in ("vega_per_point", "theta_per_day"):  # they are in money, so they add up across assets
        if figures := [row[field]["value"] for row in result["ladder"] if field in row]:
            headline[HEADINGS[field].capitalize() + star] = amount(sum(figures), places_for([sum(figures)]))
    details = book_blocks(trade_rows(result, job), "By trade") + row_blocks(
        other_rows(result, job), f"Other Greeks{star}"
    )
    main = row_blocks(ladder_rows(result, job), f"Ladder{star}") + note_blocks(notes(result, job))
    return Summary(headline, main, details)


def sheets(result: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """Returns the tables for `--output`, with a row for each Greek."""

    def flat_rows(entry: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        labels = {key: entry[key] for key in ("id", "strike") if key in entry}
        for greek, first, second, estimate in greek_rows(entry):
            figures = {key: estimate[key] for key in ("value", "stderr", "low", "high")}
            flags = {key: entry[key] for key in ("converged", "biased")}
            yield labels | {"greek": greek, "by": first, "and": second} | figures | flags

    tables = {"results": [row for entry in entries_by_strike(result) for row in flat_rows(entry)] + failures(result)}
    return tables | ({"portfolio": list(flat_rows(result["portfolio"]))} if "portfolio" in result else {})


def greek_rows(entry: Mapping[str, Any]) -> Iterator[Row]:
    """Yields a row for each Greek. A symmetric matrix gives each pair once."""
    for greek in filter(entry.__contains__, UNITS):
        if greek in ("value", "rho", "theta"):
            yield greek, None, None, entry if greek == "value" else entry[greek]
            continue
        for index, (name, part) in enumerate(entry[greek].items()):
            if greek in ("gamma", "partial_gamma", "cega", "pillar_vega"):
                start = 0 if greek == "pillar_vega" else index + (greek == "cega")
                yield from ((greek, name, other, part[other]) for other in list(part)[start:])
            else:
                yield greek, name, None, part
