"""The `price` command."""

from typing import Any

from pannier.books import price_book
from pannier.jobs.job import Job, Runtime
from pannier.jobs.outcomes import in_place


def run(job: Job, runtime: Runtime) -> dict[str, Any]:
    prices = price_book(job.valid_trades, job.market, job.method, progress=runtime.progress, client=runtime.client)
    return {"results": in_place(job, prices)}
