"""Compiled files, kept in the temporary folder under a hash of all that went into them."""

import getpass
import hashlib
import os
import tempfile
from pathlib import Path


def cached(ingredients, suffix, build):
    """The file that `build(path)` writes. It appears whole or not at all, so test processes can share it."""
    folder = Path(tempfile.gettempdir()) / f"pannier-gpu-tests-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user; set TMPDIR to a folder of your own")
    path = folder / (hashlib.sha256(repr(ingredients).encode()).hexdigest()[:32] + suffix)
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            build(Path(scratch) / path.name)
            os.replace(Path(scratch) / path.name, path)
    return path
