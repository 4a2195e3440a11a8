"""The advice on optional dependencies installs what the extras do, and never asks an index for Pannier."""

import shlex
import tomllib
from pathlib import Path

import pytest

from pannier.core.extras import EXTRAS, install_hint

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("extra", EXTRAS)
def test_a_hint_installs_the_extras_packages(extra):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"][extra]
    command = install_hint(extra).removeprefix("run ").partition(" (")[0]
    assert shlex.split(command) == ["pip", "install", *declared]


def test_no_message_asks_an_index_for_pannier():
    assert [path.name for path in (ROOT / "src").rglob("*.py") if "pannier[" in path.read_text()] == []
