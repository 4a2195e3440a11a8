"""Makes what an upload asks for from its result: the summary for the web page, the workbook and the report."""

import base64
from pathlib import Path
from typing import Any

from pannier.core.errors import InputError
from pannier.files.writing import workbook_bytes
from pannier.jobs.exports import report_of, summary_of, tables_of
from pannier.service.messages import to_json
from pannier.service.uploads.loading import Loaded
from pannier.service.uploads.reading import markup, reading_of
from pannier.service.uploads.request import Upload


def answer(upload: Upload, loaded: Loaded, route: str | None, result: dict[str, Any]) -> bytes:
    """Returns the workbook, the report, or else the command's JSON with the `outputs` that were asked for.

    An output that cannot be made does not cost the caller the result: its cause goes under `output_errors`.
    """
    command = str(upload.command)
    if route in ("workbook", "report"):
        content = _output(route, command, loaded, result)
        return content if isinstance(content, bytes) else content.encode()
    outputs, errors = {}, {}
    for name in upload.outputs:
        try:
            content = _output(name, command, loaded, result)
            outputs[name] = base64.b64encode(content).decode() if isinstance(content, bytes) else content
        except InputError as error:
            errors[name] = str(error)
    return to_json(result | ({"outputs": outputs, "output_errors": errors} if upload.outputs else {})).encode()


def _output(name: str, command: str, loaded: Loaded, result: dict[str, Any]) -> Any:
    job = loaded.required_job()
    if name == "reading":
        return reading_of(loaded)
    if name == "summary":
        summary = summary_of(command, result, job)
        return {"headline": dict(summary.headline), "main": markup(summary.main), "details": markup(summary.details)}
    if name == "report":
        return report_of(command, result, job)
    path = Path(f"{command}.xlsx")
    return workbook_bytes(path, tables_of(command, result, job, path))
