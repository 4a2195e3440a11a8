"""The JSON Schemas of an upload and of what it is answered with, for the OpenAPI document."""

import base64
from typing import Any

from pannier.service.uploads.names import AFTER_DATE, MOST_FILES, OUTPUTS, ROLES

SUMMARIES = {
    "reading": "Say how the files are read, and run nothing. Files that cannot be read give 200, with an `error`",
    "result": "Run a command on files, and answer with its JSON",
    "workbook": "Run a command on files, and answer with its Excel workbook",
    "report": "Run a command on files, and answer with its HTML report",
}
_TABLES = {
    "blotter.csv": "id,type,strike,quantity,asset,schedule\nT1,call,70,1000,WTI,2026-06\n",
    "curve.csv": "asset,model,forward,vol\nWTI,black,71,0.45\n",
}
EXAMPLE = {
    "command": "price",
    "files": [{"name": name, "content": base64.b64encode(text.encode()).decode()} for name, text in _TABLES.items()],
    "settings": {"market.date": "2026-03-16", "market.rate": 0.04},
}


def upload_schemas(commands: list[str], reference: str) -> dict[str, Any]:
    """Returns the schemas by name. `reference` is the template of a reference to one."""
    text, maybe_text, binary = {"type": "string"}, {"type": ["string", "null"]}, {"contentEncoding": "base64"}
    texts = {"type": "object", "additionalProperties": text}

    def listed(entry: Any) -> dict[str, Any]:
        return {"type": "array", "items": entry}

    def record(properties: dict[str, Any], *required: str, **more: Any) -> dict[str, Any]:
        return {"type": "object", "properties": properties, "required": list(required), **more}

    def named(name: str) -> dict[str, str]:
        return {"$ref": reference.format(model=name)}

    file = {
        "name": text | {"description": "By which a job or a workbook among the files may name it."},
        "content": text | binary,
        "role": {"enum": [*ROLES, None], "description": "What it holds. By default, what its contents show."},
        "asset": maybe_text | {"description": "Whose vols, fixings or history these are."},
        "invert": {"type": "boolean", "description": "The prices are quoted as reciprocals."},
    }
    upload = {
        "command": {"enum": commands},
        "files": listed(record(file, "name", "content", additionalProperties=False)) | {"maxItems": MOST_FILES},
        "job": {"type": ["object", "string"], "description": "A job or its text, which may name the files."},
        "settings": {
            "type": "object",
            "description": f"Keys of the job to replace, such as market.date. {AFTER_DATE} dates a later curve.",
        },
        "outputs": listed({"enum": list(OUTPUTS)}) | {"description": "What to add to a result, under `outputs`."},
    }
    reading = {
        "files": listed(record({"name": text, "role": maybe_text}, "name", "role")),
        "error": maybe_text,
        "warnings": listed(text),
        "tables": listed(record({"file": text, "sheet": maybe_text, "kind": text}, "file", "sheet", "kind")),
        "trades": {"type": "integer"},
        "errors": listed(named("FailedTrade")),
        "assets": listed(text),
        "valuation_date": maybe_text,
        "rate": {"type": ["number", "object"]},
        "currency": maybe_text,
        "html": texts,
    }
    summary = record({"headline": texts, "main": text, "details": text})
    outputs = {"reading": named("Reading"), "summary": summary, "workbook": text | binary, "report": text}
    answers = {"anyOf": [named(f"{command.title()}Answer") for command in commands]}
    return {
        "Upload": record(upload, "files", additionalProperties=False),
        "Reading": record(reading, "files", "error", "warnings"),
        "UploadAnswer": record({"outputs": record(outputs), "output_errors": texts}) | answers,
    }
