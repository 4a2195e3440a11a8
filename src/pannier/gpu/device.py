"""Whether there is a CUDA device to use."""

import ctypes
import importlib.util
import sys

from pannier.core.extras import install_hint

_EXTRAS = f"{install_hint('cuda13')}, or for a driver below 580 or a V100, {install_hint('cuda12')}"
_OLDEST_FOR_CUDA_13 = 75  # compute capability 7.5


def why_unavailable() -> str | None:
    """Returns what is missing and how to get it, or None. CuPy is slow to import, so a driver is looked for first."""
    if sys.modules.get("cupy") is None:
        if importlib.util.find_spec("cupy") is None:
            return f"CuPy is not installed; on a machine with an NVIDIA GPU, {_EXTRAS}"
        if not _has_driver():
            return "no NVIDIA driver was found; install one, and in a container pass the GPU in (docker run --gpus all)"
    try:
        import cupy
    except Exception as error:  # a broken install fails in many ways, and none may stop a run on the CPU
        return f"CuPy cannot be imported ({' '.join(str(error).split())}); uninstall every cupy package, then {_EXTRAS}"
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return "no CUDA device is visible; check nvidia-smi and CUDA_VISIBLE_DEVICES"
        capability, version = int(cupy.cuda.Device().compute_capability), cupy.cuda.runtime.runtimeGetVersion()
    except RuntimeError as error:
        return f"CUDA does not start ({error}); check nvidia-smi and CUDA_VISIBLE_DEVICES, and {_EXTRAS}"
    if version >= 13000 and capability < _OLDEST_FOR_CUDA_13:
        return f"CUDA 13 cannot compile for this GPU (sm_{capability}); uninstall CuPy, then {install_hint('cuda12')}"
    return None


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True
