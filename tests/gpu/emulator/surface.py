"""The names and keywords that CuPy shares with NumPy. test_cupy_names.py holds the table to the installed CuPy."""

import json
from pathlib import Path

SURFACE_FILE = Path(__file__).with_name("surface.json")
SURFACE = json.loads(SURFACE_FILE.read_text())
UFUNC_KEYWORDS = ("out", "casting", "dtype")


def check_call(name, declared, positional, keywords):
    if "*" not in declared and positional > len(declared):
        raise TypeError(f"CuPy's {name} takes at most {len(declared)} arguments, not {positional}")
    for keyword in keywords:
        if keyword not in declared and "**" not in declared:
            raise TypeError(f"CuPy's {name} has no keyword {keyword!r}")
