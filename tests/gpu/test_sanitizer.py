"""No kernel reads or writes outside its arrays, or does anything undefined."""

import os
import subprocess
import sys
from pathlib import Path

from tests.gpu import nvrtc
from tests.gpu.emulator.kernels import COMPILER, SANITIZE, kernel_names
from tests.optional import unavailable


def runtime(name):
    path = subprocess.run([COMPILER, f"-print-file-name={name}"], capture_output=True, text=True).stdout.strip()
    return path if os.path.isabs(path) else unavailable(f"the compiler has no {name}")


def test_every_kernel_is_clean_and_an_overrun_is_not(emulator):
    settings = {
        SANITIZE: "1",
        "LD_PRELOAD": f"{runtime('libasan.so')} {runtime('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:symbolize=0",
    }
    command, root = [sys.executable, "-m", "tests.gpu.sanitized"], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, env=os.environ | settings, capture_output=True, text=True)
    kernels = {name for unit in nvrtc.units("double") for name in kernel_names(unit.source())}
    assert {"clean", *kernels} <= set(done.stdout.split()), done.stderr
    assert "heap-buffer-overflow" in done.stderr
