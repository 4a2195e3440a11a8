"""Judges the self-check against the tolerance, and makes its public result."""

from collections.abc import Sequence

import numpy as np

from pannier.core.caveats import warn_user
from pannier.core.method import DefaultTolerance, Method
from pannier.estimators.path_budget import rounded_up
from pannier.risk import measures
from pannier.risk.results import RiskCheck, RiskMeasure, percent
from pannier.risk.revaluation.book import Book
from pannier.risk.settings import Risk
from pannier.risk.tail.self_check import SelfCheck

# The revaluations that the self-check may correct. Whoever asks for an approximation wants its own figures.
CORRECTABLE = ("conditioning", "nested")
_LOOSEST = 1e-2  # the default tolerance gives way no further than this


def loosest_tolerance(risk: Risk, book: Book) -> float:
    """The default may be out of reach for a payoff that keeps kinks after pre-integration, as it is for its price."""
    has_leeway = isinstance(risk.tolerance, DefaultTolerance) and risk.revaluation in CORRECTABLE
    return _LOOSEST if has_leeway and any(each.is_piecewise for each in book.positions) else risk.tolerance


def summarise_check(
    checked: SelfCheck, is_corrected: bool, risk: Risk, loosest: float, results: Sequence[RiskMeasure], method: Method
) -> RiskCheck:
    """Returns the self-check's public result, and warns if the revaluation's error may exceed the tolerance.

    A measured error above the tolerance always warns. Mere uncertainty warns only if it is also most of the interval.
    """
    known_errors = np.abs(checked.errors) * (not is_corrected)
    excess = (checked.uncertainties + known_errors) / checked.allowed
    tolerance, needed = risk.tolerance, risk.tolerance * float(excess.max())
    if tolerance < min(needed, loosest):
        tolerance = rounded_up(min(needed, loosest))
    allowed, excess = checked.allowed * tolerance / risk.tolerance, excess * (risk.tolerance / tolerance)
    widths = np.array([[each.high - each.low for each in (measure.var, measure.es)] for measure in results])
    # 0.4 of an interval's width is 80% of its half-width.
    excess_to_report = excess * (
        (known_errors > np.maximum(allowed, checked.uncertainties)) | (excess * allowed > 0.4 * widths)
    )
    if excess_to_report.max() > 1:
        row, column = np.unravel_index(excess_to_report.argmax(), excess_to_report.shape)
        remedy = 'use revaluation "conditioning"'
        if risk.revaluation in CORRECTABLE:
            remedy = 'raise inner_paths, with revaluation "nested" for options, or loosen tolerance'
        measure = f"{percent(risk.levels[row])} {('VaR', 'shortfall')[column]}"
        warn_user(
            f"revaluation: {risk.revaluation!r} may leave the {measure} wrong by "
            f"{100 * tolerance * excess_to_report.max():.2g}%, above the tolerance of {100 * tolerance:g}%, "
            f"and its interval allows for that; {remedy}",
        )
    errors = measures.revaluation_errors(checked, risk.levels, method.confidence)
    return RiskCheck(
        checked.position_count,
        len(checked.indices),
        checked.paths,
        errors,
        is_corrected,
        bool(excess.max() <= 1),
        tolerance=None if tolerance == risk.tolerance else tolerance,
    )
