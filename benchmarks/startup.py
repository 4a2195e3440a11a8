"""The whole of `pannier price` on a small job, beside importing NumPy and `scipy.special`."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import best_seconds, print_table

EXAMPLE = Path(__file__).parents[1] / "examples" / "commodity-basket.json"
COMMANDS = {
    "import numpy, scipy.special": ["-c", "import numpy, scipy.special"],
    "pannier price": ["-m", "pannier", "price", str(EXAMPLE)],
}


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        # Both run from compiled bytecode, as they do once installed. The first run of each writes it.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        run = functools.partial(subprocess.run, check=True, stdout=subprocess.DEVNULL, env=environment)
        seconds = [best_seconds(functools.partial(run, [sys.executable, *words]), 7) for words in COMMANDS.values()]
    print_table(
        ("command", "seconds", "ratio"), zip(COMMANDS, seconds, (each / seconds[0] for each in seconds), strict=True)
    )


if __name__ == "__main__":
    main()
