"""The `var` command."""

import dataclasses
from typing import Any

from pannier.jobs.job import Failure, Job, Runtime
from pannier.risk.settings import Risk
from pannier.risk.value_at_risk import measure_risk


def run(job: Job, runtime: Runtime) -> dict[str, Any]:
    risk = settings(job)
    unread = {trade.id: trade.error for trade in job.trades if isinstance(trade, Failure)}
    trades = [*job.valid_trades, *risk.positions]
    return measure_risk(trades, job.market, job.method, risk, unread, runtime.progress, runtime.client).to_dict(
        risk.pnl
    )


def settings(job: Job) -> Risk:
    """The market's history gives the scenarios if they ask for it, or if it is there for nothing else."""
    risk: Risk = job.section("risk")
    is_spare = risk.scenarios is None and "estimated" not in job.report
    if risk.history is None and job.history is not None and (is_spare or risk.scenarios == "history"):
        return dataclasses.replace(risk, history=job.history)
    return risk
