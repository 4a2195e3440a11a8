"""`Method`: a simulation's tolerance, backend and sampling technique."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Any, Literal, TypeAlias

from pannier.core import limits
from pannier.core.checks.fields import NON_NEGATIVE, Checked, NonNegative, Number, Probability, integer, is_sequence
from pannier.core.checks.messages import show, suggest
from pannier.core.checks.spec import require, spec
from pannier.core.errors import InputError

TECHNIQUES = ("antithetic", "control", "importance", "stratified", "preintegration", "adaptive")
DEFAULT_LEAP = 31  # the leaped Halton sequence uses every 31st point
FEWEST_PATHS = 2  # an error bar needs two independent randomisations
TIGHTEST_RTOL = {"double": 1e-14, "single": 1e-5}  # by floating-point precision


def _to_techniques(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, str) and value == "auto":
        return value
    if not is_sequence(value):
        raise InputError(f'{show(value)} is not "auto" or a list; list any of {", ".join(TECHNIQUES)}')
    names = list(value)
    for name in names:
        if name not in TECHNIQUES:
            raise InputError(f"{show(name)} is unknown; {suggest(name, TECHNIQUES)}")
    return tuple(name for name in TECHNIQUES if name in names)


class DefaultTolerance(float):
    """A tolerance that the user did not give. Some estimators then choose a looser one, and report it."""

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        return handler(float)  # so that the JSON Schema can show it


def _to_rtol(value: Any) -> float:
    return value if isinstance(value, DefaultTolerance) else float(NON_NEGATIVE.convert(value))


_DEFAULT_RTOL = DefaultTolerance(1e-5)
_TECHNIQUES_SCHEMA = {"anyOf": [{"const": "auto"}, {"type": "array", "items": {"enum": list(TECHNIQUES)}}]}
Paths: TypeAlias = Annotated[int, integer(FEWEST_PATHS, limits.PATHS)]


@spec
class Method:
    """A run stops when the interval's half-width, at `confidence`, is within `rtol` of the value or within `atol`.

    `paths` is a fixed budget instead, and `max_paths` caps a run to tolerance. `threads` changes no digit.
    """

    _: KW_ONLY
    rtol: Annotated[float, Checked(_to_rtol, NON_NEGATIVE.schema)] = _DEFAULT_RTOL
    atol: NonNegative | None = None
    confidence: Probability = 0.95
    paths: Paths | None = None
    max_paths: Paths | None = None
    seed: Annotated[int, integer(0, 2**64 - 1)] = 0
    backend: Literal["auto", "gpu", "cpu", "numpy"] = "auto"
    precision: Literal["double", "single"] = "double"
    threads: Annotated[int, integer(1, limits.THREADS)] | None = None
    sequence: Literal["sobol", "halton", "random"] = "sobol"
    leap: Annotated[int, integer(1, 2**16)] = DEFAULT_LEAP
    construction: Literal["auto", "pca", "kronecker", "bridge", "cholesky"] = "auto"
    variance_fraction: Number = 1.0
    variance_reduction: Annotated[str | Sequence[str], Checked(_to_techniques, _TECHNIQUES_SCHEMA)] = "auto"
    control: Literal["auto", "geometric", "levy", "borovkova", "curran"] = "auto"
    greeks: Literal["auto", "pathwise", "likelihood_ratio", "malliavin", "localized_malliavin", "finite_difference"] = (
        "auto"
    )

    def __post_init__(self) -> None:
        if self.rtol >= 1:
            raise InputError(f"rtol: {self.rtol:g} is not below 1; write five digits as 1e-5")
        tightest = TIGHTEST_RTOL[self.precision]
        if self.rtol < tightest and not self.atol and self.paths is None:
            remedy = 'use precision "double", ' if self.precision == "single" else ""
            raise InputError(
                f"rtol: {self.rtol:g} is tighter than {self.precision} precision can honour; "
                f"{remedy}ask for {tightest:g} or more, or give an atol"
            )
        if self.paths is not None and self.max_paths is not None and self.paths > self.max_paths:
            raise InputError(f"paths: {self.paths:,} is above max_paths, {self.max_paths:,}; give only one of them")
        if not 0 < self.variance_fraction <= 1:
            raise InputError(f"variance_fraction: {self.variance_fraction:g} is out of range; give above 0, up to 1")
        if self.leap != DEFAULT_LEAP and self.sequence != "halton":
            raise InputError(f'leap: {self.leap} has no effect on {self.sequence}; set sequence to "halton"')


_DEFAULT = Method()


def rtol_or(method: Method, default: float) -> float:
    """The `rtol` that the user gave, or else `default`."""
    return default if isinstance(method.rtol, DefaultTolerance) else method.rtol


def checked_method(method: Method | None) -> Method:
    return _DEFAULT if method is None else require("method", method, Method, "build one with pannier.Method")
