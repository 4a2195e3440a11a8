"""The roles, outputs and routes of an upload. The server needs them too, so this module loads none of the library."""

# What a file may hold, and the key of the job that it replaces.
KEYS = {
    "trades": "trades",
    "market": "market",
    "assets": "market.assets",
    "vols": "market.vols",
    "correlation": "market.correlation",
    "fixings": "market.fixings",
    "history": "market.history",
    "rate": "market.rate",
    "positions": "risk.positions",
    "stresses": "risk.stresses",
    "scenarios": "risk.scenarios",
    "vol_history": "risk.vol_history",
    "after": "explain.after",
}
ROLES = ("job", *KEYS, "named")  # a file that is "named" is read only where another one names it
BY_ASSET = ("vols", "fixings", "history")  # the roles that may have a file for each asset
AFTER_DATE = "explain.after.date"  # the setting that dates a later curve
OUTPUTS = ("reading", "summary", "workbook", "report")
MOST_FILES = 100

# The routes under /v1/uploads, and the media type of each one's answer.
UPLOAD_ROUTES = {
    "reading": "application/json",
    "result": "application/json",
    "workbook": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "report": "text/html",
}
