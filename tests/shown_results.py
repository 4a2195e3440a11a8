"""Runs the manual's examples, and compares their results with those that the manual shows.

In a Python block, a comment on an expression shows its result if it starts with a quoted string, a number, or
`value ± half-width`. A comma may then lead on to prose, and `...` ends a string that is cut short. In a console block,
a line `$ pannier ...` is followed by the tables that it prints. There, and in the listing of a file, a line `...`
stands for lines that are left out.
"""

import ast
import decimal
import io
import re
import shlex
import subprocess
import sys
import tokenize

import pannier as pn

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_RESULT = re.compile(rf"# ('[^']*'|{_NUMBER}(?: ± {_NUMBER})?)(?:,|$)")
_RULE = re.compile(r"-+(?:  -+)*")
_MACHINE_COLUMNS = ("paths", "backend", "seconds", "ms")
_GAP = re.compile(r"^\.\.\.\n", re.MULTILINE)


def run_python(block, names, filename="manual"):
    """Executes `block` in the namespace `names`, and returns the number of shown results that it compared."""
    comments = [
        token for token in tokenize.generate_tokens(io.StringIO(block).readline) if token.type == tokenize.COMMENT
    ]
    shown = {token.start[0]: match[1] for token in comments if (match := _RESULT.match(token.string))}
    count = len(shown)
    for statement in ast.parse(block).body:
        if isinstance(statement, ast.Expr) and statement.end_lineno in shown:
            found = eval(compile(ast.Expression(statement.value), filename, "eval"), names)
            text = shown.pop(statement.end_lineno)
            assert agrees(found, text), f"{filename}: {ast.unparse(statement)} is {found!r}, but is shown as {text}"
        else:
            exec(compile(ast.Module([statement], []), filename, "exec"), names)
    assert not shown, f"{filename}: {list(shown.values())} must stand beside an expression, or nothing compares them"
    return count


def run_console(block, rtol=0.0):
    """Runs each `$ pannier` line of `block`, and returns the number of shown cells that it compared, to `rtol`."""
    count = 0
    for words, shown in re.findall(r"^\$ pannier (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
        command = [sys.executable, "-X", "utf8", "-m", "pannier", *shlex.split(words)]
        count += compare_tables(subprocess.check_output(command, encoding="utf-8"), shown, rtol)
    return count


def compare_listing(text, shown):
    """Checks that each run of shown lines is in the file's `text`, and returns their number."""
    for run in _GAP.split(shown):
        assert f"\n{run}" in f"\n{text}", f"the file does not have\n{run}"
    return _GAP.sub("", shown).count("\n")


def compare_tables(printed, shown, rtol=0.0):
    """Compares tables cell by cell, but for the columns that depend on the machine, and returns the count."""
    if _GAP.search(shown):
        shown_tables = [table for table in _GAP.split(shown) if table]
        tables = [_excerpt(printed, table) for table in shown_tables]
    else:
        tables, shown_tables = (text.strip().split("\n\n") for text in (printed, shown))
    assert len(tables) == len(shown_tables), f"the command prints\n{printed}"
    return sum(_compare_table(*pair, rtol) for pair in zip(tables, shown_tables, strict=True))


def _excerpt(printed, shown):
    """As many printed lines as are shown, from the one that has the words of the first."""
    lines, shown_lines = printed.splitlines(), shown.splitlines()
    starts = [at for at, line in enumerate(lines) if line.split() == shown_lines[0].split()]
    assert starts, f"the command prints\n{printed}"
    return "\n".join(lines[starts[0] : starts[0] + len(shown_lines)])


def _compare_table(printed, shown, rtol):
    """Compares a table under any title, or else plain lines."""
    lines, shown_lines = printed.splitlines(), shown.splitlines()
    assert len(lines) == len(shown_lines), f"the command prints\n{printed}"
    first = next((at - 1 for at, line in enumerate(lines) if _RULE.fullmatch(line)), len(lines))
    assert lines[:first] == shown_lines[:first], f"the command prints\n{printed}"
    if first == len(lines):
        return 0
    (header, *rows), (shown_header, *shown_rows) = _cells(lines[first:]), _cells(shown_lines[first:])
    assert header == shown_header, f"the command prints\n{printed}"
    margins = {}  # a row headed ± has each column's widest half-width
    if shown_rows[-1][0].startswith("±"):
        rows.pop()
        margins = dict(zip(header[1:], shown_rows.pop()[1:], strict=True))
    pairs = [
        (cell, text, margins.get(column))
        for row, shown_row in zip(rows, shown_rows, strict=True)
        for column, cell, text in zip(header, row, shown_row, strict=True)
        if column not in _MACHINE_COLUMNS
    ]
    for cell, text, margin in pairs:
        if cell != text and not _is_within(cell, text, rtol):
            assert _is_near(cell, text, margin) or ("±" in cell and agrees(_estimate(cell), text)), (
                f"{cell} is shown as {text}"
            )
    return len(pairs)


def _cells(lines):
    """Cuts each line at the columns of the rule under the header."""
    spans = [match.span() for match in re.finditer("-+", lines[1])]
    return [[line[start:end].strip() for start, end in spans] for line in lines if not _RULE.fullmatch(line)]


def _is_within(cell, text, rtol):
    """Whether two numbers, each with any sign, commas, per cent or interval, are within `rtol` of each other."""
    try:
        found, shown = (float(re.sub(r"[,%]| ±.*", "", each)) for each in (cell, text))
    except ValueError:
        return False
    return abs(found - shown) < rtol * abs(shown)


def _is_near(cell, text, margin):
    """Whether two amounts differ by no more than their half-widths, or by a rounding of the last decimal."""
    if not all(re.fullmatch(r"-?[\d,]+\.\d+" if margin is None else r"-?[\d,.]+", each) for each in (cell, text)):
        return False
    found, shown, half_width = (decimal.Decimal(each.replace(",", "")) for each in (cell, text, margin or "0"))
    return abs(found - shown) <= max(2 * half_width, decimal.Decimal(10) ** shown.as_tuple().exponent)


def agrees(found, text):
    """Says whether `text` shows `found`, to its last digit or within its interval."""
    if text.startswith("'"):
        start, cut = text[1:-1].removesuffix("..."), text.endswith("...'")
        return isinstance(found, str) and (found.startswith(start) if cut else found == start)
    digits, _, interval = text.partition(" ± ")
    error, last_place = abs(float(found) - float(digits)), 10.0 ** decimal.Decimal(digits).as_tuple().exponent
    half_width = (found.high - found.low) / 2 if isinstance(found, pn.Estimate) else 0.0
    if interval:  # another CPU may round its way to other points, and so to a somewhat different width
        return error <= float(interval) + last_place / 2 and 1 / 3 < half_width / float(interval) < 2
    return error <= last_place / 2 + min(half_width, last_place)  # sampling error may move the last digit by one


def _estimate(cell):
    value, half_width = map(float, cell.split("±"))
    return pn.Estimate(value, half_width / 2, value - half_width, value + half_width)
