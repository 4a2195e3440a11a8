"""Tells what a table holds from its headings, or where tables look alike from its name."""

import re
from collections.abc import Sequence

from pannier.core.checks.spelling import fold, looks_like_number
from pannier.files.grid import TITLE_ROWS, Grid
from pannier.files.headed_tables import split_unit
from pannier.jobs.tables.blotters import ALIASES
from pannier.jobs.tables.rows import ASSET_ALIASES
from pannier.jobs.tables.settlement_sheets import PRICES

# The first to match counts, so that "vol history" is neither vols nor a history of prices.
_WORDS = {
    "vol_history": r"vol(s|atility)?.?hist|hist\w*.vol",
    "fixings": r"fixing",
    "history": r"histor|\bhist\b",
    "correlation": r"\bcorr",
    "stresses": r"stress",
    "scenarios": r"scenario",
    "positions": r"position",
    "vols": r"\bvol(s|atilit\w+)?\b",
    "rate": r"\brates\b",
    "trades": r"\b(trades|blotter|deals)\b",
    "assets": r"\b(assets|curves?)\b",
}
_BY_DATE = ("vol_history", "fixings", "history", "scenarios", "vols")  # a column of dates, and figures beside it
_SIZES = {"quantity", "lots", "side"}


def role_of_table(grid: Grid, label: str) -> str | None:
    """Returns the role of the table whose file or sheet is called `label`, or None if that is in doubt."""
    words = re.sub(r"[\W_\d]+", " ", label).lower()
    by_name = next((role for role, pattern in _WORDS.items() if re.search(pattern, words)), None)
    for index in range(min(len(grid.rows), TITLE_ROWS)):
        names = [fold(split_unit(heading)[0]) for heading in grid.headings(index)]
        if sum(map(bool, names)) > 1 and (role := _role_of_header(names, _is_matrix(grid, index))):
            if role == "by date":  # fixings and a history look alike, and a history changes how VaR is measured
                return by_name if by_name in _BY_DATE else None
            return role
    return by_name


def _role_of_header(names: Sequence[str], is_matrix: bool) -> str | None:
    of_trade = {ALIASES.get(name, name) for name in names}
    of_asset = {ASSET_ALIASES.get(name, name) for name in names}
    # A settlement sheet has a Volume too, and a curve with smiles a Strike.
    has_size = any(ALIASES.get(name, name) in _SIZES for name in names if name != "volume")
    has_strike = bool(of_trade & {"strike", "put_strike", "call_strike"})
    has_type = bool(of_trade & {"type", "call_put"})
    if (has_type and (has_strike or has_size)) or (has_strike and of_trade & _SIZES and "vol" not in of_asset):
        return "trades"
    if "asset" in of_trade and has_size and not of_asset & {"forward", "spot", "model"}:
        return "positions"
    if set(names) - {""} in ({time, rate} for time in ("time", "date", "maturity") for rate in ("rate", "zerorate")):
        return "rate"
    if "model" in of_asset or (of_asset >= {"contract", "expiry"} and of_asset & {"forward", *PRICES}):
        return "assets"
    if "date" in names:
        return "by date"
    if of_asset & {"forward", "spot"} and of_asset & {"asset", "contract"}:
        return "assets"
    if names[0] in ("name", "stress") and "vol" not in of_asset and not is_matrix:
        return "stresses"
    if is_matrix or (len(names) == 3 and "correlation" in names):
        return "correlation"
    has_strikes_across = sum(name == "atm" or looks_like_number(name) for name in names) > 1
    if of_asset & {"asset", "contract", "expiry", "time"} and ("vol" in of_asset or has_strikes_across):
        return "vols"
    return None


def _is_matrix(grid: Grid, index: int) -> bool:
    """Whether the names across the row at `index` are also those down the first column."""
    across = {fold(heading) for heading in grid.headings(index)[1:] if heading}
    below = grid.rows[index + 1 :]
    return 1 < len(across) == len(below) and across == {fold(str(cells[0])) for _, cells in below}
