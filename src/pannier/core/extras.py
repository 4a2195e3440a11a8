"""How to install an optional dependency.

No package index has Pannier, so the advice names the extra's own packages. That works however Pannier was installed.
"""

import shlex

EXTRAS = {  # as in pyproject.toml
    "cluster": ["dask[distributed]>=2025.1"],
    "cuda12": ["cupy-cuda12x[ctk]>=14"],
    "cuda13": ["cupy-cuda13x[ctk]>=14"],
    "plot": ["matplotlib>=3.8"],
    "service": ["fastapi>=0.115", "httptools>=0.6", "prometheus-client>=0.20", "psutil>=5.9", "uvicorn>=0.30"],
    "tables": ["openpyxl>=3.1", "pandas>=2.1"],
}


def install_hint(extra: str) -> str:
    return f"run pip install {shlex.join(EXTRAS[extra])} (the extra {extra})"
