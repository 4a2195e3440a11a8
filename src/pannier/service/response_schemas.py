"""The JSON Schemas of the service's responses. They allow extra keys, since later versions may add some."""

from collections.abc import Sequence
from typing import Any

from pannier.attribution.results import CAUSES
from pannier.sensitivities.ladder import HEADINGS
from pannier.sensitivities.results import KINDS
from pannier.service.store import STATUSES

REFERENCE = "#/components/schemas/{model}"
_NUMBER, _COUNT, _TEXT, _FLAG = ({"type": name} for name in ("number", "integer", "string", "boolean"))
_TIME = _TEXT | {"format": "date-time"}
_FIGURE = {
    "anyOf": [_NUMBER, {"type": "array", "items": {"type": ["number", "null"]}}],
    "description": "For a ladder, a list with an entry for each strike.",
}


def reference(name: str) -> dict[str, str]:
    return {"$ref": REFERENCE.format(model=name)}


def response_schemas(commands: Sequence[str]) -> dict[str, Any]:
    """Returns the OpenAPI component schemas by name, with a response for each of `commands`."""
    figures, estimate = dict.fromkeys(("value", "stderr", "low", "high"), _FIGURE), reference("Estimate")
    run = {"paths": _COUNT, "converged": _FLAG, "backend": _TEXT, "seconds": _NUMBER, "biased": _FLAG}
    fits = _map(_object({"error": _NUMBER, "negative_probability": _NUMBER}))
    extras = {"strike": _FIGURE, "smile_fit": fits, "periods": _list(_object({"period": _TEXT, **figures}))}
    extras |= {"rtol": _NUMBER, "put_strike": _NUMBER, "call_strike": _NUMBER, "strikes": _list(_NUMBER)}
    price = {"id": _TEXT, **figures, **run}
    greeks = {kind: _map(estimate) for kind in KINDS} | {"rho": estimate, "theta": estimate}
    greeks |= dict.fromkeys(("gamma", "partial_gamma", "cega", "pillar_vega"), _map(_map(estimate)))
    approximation = _object({}, value=_FIGURE, error=_FIGURE, relative_error=_FIGURE, skipped=_TEXT)
    approximation["properties"]["periods"] = _list(_object({"period": _TEXT, "value": _FIGURE}))
    approximation["properties"]["relative_error"] = _or_null(_FIGURE)
    approximations = {"approximations": _map(approximation)}
    measure = _object({"confidence": _NUMBER, "var": estimate, "es": estimate, "contributions": _map(_NUMBER)})
    search = {"name": _TEXT, "others": _list(estimate), "pricings": _COUNT}
    solution = _object(figures | search | {key: run[key] for key in ("converged", "biased", "seconds")})
    rung = _object(dict.fromkeys(("asset", "month"), _or_null(_TEXT)), **dict.fromkeys(HEADINGS, estimate))
    tests: dict[str, Any] = dict.fromkeys(
        ("confidence", "expected", "kupiec", "christoffersen", "conditional_coverage"), _NUMBER
    )
    tests |= {"days": _COUNT, "exceptions": _COUNT, "zone": _TEXT}
    grades = tests | {"exception_days": _list(_COUNT), "var": _list(_NUMBER)}
    record = {"dates": _list(_TEXT), "pnl": _list(_NUMBER), "window": _COUNT, "measures": _list(_object(grades))}
    causes = dict.fromkeys((*CAUSES, "total", "value_before", "value_after", "half_width"), _NUMBER)
    responses = {
        "backtest": _object(grades | record, errors=_list(reference("FailedTrade"))),
        "explain": _results(
            _object({"id": _TEXT, **causes}), **causes, groups=_map(_object(causes)), left_out=_list(_TEXT)
        ),
        "price": _book(_object(price, **extras), figures | run),
        "greeks": _book(
            _object(price, **extras, **greeks),
            figures | run | greeks,
            portfolio=_object(figures, **greeks),
            ladder=_list(rung),
        ),
        "approximate": _book(_object({"id": _TEXT, **approximations}, strike=_FIGURE), approximations),
        "validate": _results(_object(price | approximations, **extras, sweeps=_list({"type": "object"}))),
        "solve": _results(_object({"id": _TEXT, "unknown": _TEXT, "solution": solution}, strike=_FIGURE)),
        "var": _object({"value": _NUMBER, "measures": _list(measure)}, errors=_list(reference("FailedTrade"))),
    }
    for response in responses.values():
        response["properties"] |= {"warnings": _list(_TEXT), "valuation_date": _TEXT, "currency": _TEXT}
        response["required"].append("warnings")
    named = {f"{command.title()}Answer": responses[command] for command in commands}
    command, status = {"type": "string", "enum": list(commands)}, {"type": "string", "enum": list(STATUSES)}
    document = _TEXT | {"description": "The text of a JSON, TOML or YAML job."}
    submission = _object({"command": command, "job": {"anyOf": [reference("Job"), document]}})
    job_status = {
        "id": _TEXT,
        "command": command,
        "status": status,
        "submitted": _or_null(_TIME),
        "finished": _or_null(_TIME),
        "progress": _NUMBER | {"minimum": 0, "maximum": 1, "description": "A forecast of the share done."},
        "paths": _COUNT,
        "estimate": _or_null(estimate),
        "estimates": _list(_object({"paths": _COUNT, **figures})),
        "error": _or_null(_TEXT),
        "warnings": _list(_TEXT),
        "result": {"anyOf": [*map(reference, named), {"type": "null"}]},
    }
    listed = _object({key: job_status[key] for key in job_status if key not in ("estimates", "result")})
    cursor = _or_null(_COUNT) | {"description": "The `before` of the next page, or null on the last."}
    return named | {
        "Estimate": _object(figures),
        "FailedTrade": _object({"id": _TEXT, "error": _TEXT}),
        "Error": _answer({"error": _TEXT}),
        "Ready": _answer({"status": {"const": "ready"}}),
        "Health": _answer({"status": {"const": "ok"}, "version": _TEXT}),
        "Submission": submission | {"additionalProperties": False},
        "JobList": _answer({"jobs": _list(listed), "next": cursor}),
        "Receipt": _answer({"id": _TEXT}),
        "JobStatus": _object(job_status),
        "Deletion": _answer({"id": _TEXT, "status": status, "deleted": _FLAG}),
    }


def _object(required: dict[str, Any], /, **optional: Any) -> dict[str, Any]:
    """Returns the schema of an object with these required and optional properties."""
    return {"type": "object", "properties": required | optional, "required": list(required)}


def _answer(required: dict[str, Any]) -> dict[str, Any]:
    return _object(required | {"warnings": _list(_TEXT)})


def _results(entry: Any, **optional: Any) -> dict[str, Any]:
    return _object({"results": _list({"anyOf": [entry, reference("FailedTrade")]})}, **optional)


def _book(entry: Any, sums: dict[str, Any], **optional: Any) -> dict[str, Any]:
    """Results with their totals. A total has no figures if all its trades failed."""
    total = _object({}, **sums, left_out=_list(_TEXT) | {"description": "The ids of the trades that failed."})
    return _results(entry, total=total, groups=_map(total), **optional)


def _list(entry: Any) -> dict[str, Any]:
    return {"type": "array", "items": entry}


def _map(entry: Any) -> dict[str, Any]:
    return {"type": "object", "additionalProperties": entry}


def _or_null(schema: Any) -> dict[str, Any]:
    return {"anyOf": [schema, {"type": "null"}]}
