"""The `price` command: each trade's price and its confidence interval, and their totals."""

from typing import Any

from pannier.core.books import sum_of_prices
from pannier.jobs.job import Job, Runtime
from pannier.jobs.outcomes import FinishedResult, book_entries, is_finite
from pannier.pricing.book import price_book

RESUMES_COLLECTOR = True


def run(job: Job, runtime: Runtime) -> dict[str, Any]:
    job = job.with_positions()
    prices = price_book(job.valid_trades, job.market, job.method, progress=runtime.progress, client=runtime.client)
    book = book_entries(job, prices, sum_of_prices)
    return FinishedResult(book) if is_finite([book["total"], book["groups"]]) else book
