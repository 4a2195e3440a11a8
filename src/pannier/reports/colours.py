"""The colours of `colours.css`, for plots."""

import re
from importlib import resources

STYLE_SHEET = resources.files("pannier.reports").joinpath("colours.css").read_text("utf-8")
COLOURS: dict[str, str] = dict(re.findall(r"--([\w-]+): (#\w+)", STYLE_SHEET.partition("@media")[0]))
BODY, TAIL, INK = COLOURS["body"], COLOURS["tail"], COLOURS["ink"]
