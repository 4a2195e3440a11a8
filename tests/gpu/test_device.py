"""Each way of having no GPU is named, with its remedy."""

import subprocess
import sys

import pytest

import pannier as pn
from pannier.backends.selection import resolve
from pannier.gpu import device
from tests.gpu.emulator.cupy import emulated_cupy


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(pn.InputError, match=r"CuPy is not installed.*pip install 'cupy-cuda13x"):
        resolve("gpu")


def test_a_broken_cupy_is_not_imported_without_a_driver(tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text("raise OSError('libcudart\\nis missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(device, "_has_driver", lambda: False)
    assert "no NVIDIA driver" in device.why_unavailable()
    monkeypatch.setattr(device, "_has_driver", lambda: True)
    assert "cannot be imported (libcudart is missing)" in device.why_unavailable()


def test_no_device(emulator, monkeypatch):
    assert device.why_unavailable() is None
    monkeypatch.setattr(emulated_cupy().cuda.runtime, "getDeviceCount", lambda: 0)
    assert "CUDA_VISIBLE_DEVICES" in device.why_unavailable()


def test_a_driver_that_is_too_old(emulator, monkeypatch):
    def fail():
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(emulated_cupy().cuda.runtime, "getDeviceCount", fail)
    assert "cudaErrorInsufficientDriver" in device.why_unavailable()
    assert "pip install 'cupy-cuda12x" in device.why_unavailable()


def test_a_v100_needs_cuda_12(emulator, monkeypatch):
    monkeypatch.setattr(emulated_cupy().cuda, "Device", type("V100", (), {"compute_capability": "70"}))
    assert "pip install 'cupy-cuda12x" in device.why_unavailable()
    monkeypatch.setattr(emulated_cupy().cuda.runtime, "runtimeGetVersion", lambda: 12090)
    assert device.why_unavailable() is None


def test_importing_the_backend_leaves_cupy_alone():
    check = "import sys, pannier.gpu.backend; sys.exit('cupy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
