"""`RawModule`, building the CUDA text for the host. Unlike CuPy's, it checks every argument against the kernel."""

import ctypes
import functools
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

from tests.gpu.builds import cached
from tests.gpu.emulator.arrays import DeviceArray
from tests.gpu.emulator.device import DEVICE

COMPILER = shutil.which("g++") or shutil.which("clang++")
SANITIZE = "PANNIER_TEST_SANITIZE"  # set in the environment of a process that has preloaded AddressSanitizer
_FLAGS = ("-std=c++20", "-shared", "-fPIC", "-fno-exceptions", "-march=native", "-ffp-contract=fast")
_SANITIZING = ("-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def kernel_names(code):
    return re.findall(r"^PANNIER_(?:LARGE_)?KERNEL (\w+)\(", code, flags=re.MULTILINE)


@functools.cache
def _library(code):
    exports = "".join(f"EMULATOR_EXPORT({name})\n" for name in kernel_names(code))
    prelude = Path(__file__).with_name("cuda.h").read_text().replace("#pragma once", "")
    text = prelude + code.replace('extern "C" ', "") + exports  # GCC cannot give a coroutine C linkage
    command = [COMPILER, *_FLAGS, *(_SANITIZING if SANITIZE in os.environ else ("-O2",)), "-x", "c++", "-"]

    def build(path):
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        done = subprocess.run([*command, "-o", path], input=text, text=True, capture_output=True, env=environment)
        if done.returncode:
            raise RuntimeError(f"the kernels do not build for the host:\n{done.stderr}")

    return ctypes.CDLL(str(cached((text, command), ".so", build)))


class RawModule:
    def __init__(self, *, code, options=()):
        if not isinstance(code, str) or not isinstance(options, tuple):
            raise TypeError("`code` is a str and `options` is a tuple")
        self._code = code

    def get_function(self, name):
        return RawKernel(_library(self._code), name)


class RawKernel:
    def __init__(self, library, name):
        self._name, self._run, describe = name, library[f"run_{name}"], library[f"signature_{name}"]
        self._run.restype, describe.restype = ctypes.c_bool, ctypes.c_char_p
        self._parameters = [(np.dtype(kind), mark == "*") for kind, mark in re.findall("(.)(.)", describe().decode())]

    def __call__(self, grid, block, args):
        if not all(isinstance(part, tuple) for part in (grid, block, args)):
            raise TypeError("the grid, the block and the arguments are tuples")
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= 1024):
            raise ValueError(f"{self._name}: CUDA cannot launch {blocks} blocks of {threads} threads")
        if len(args) != len(self._parameters):
            raise TypeError(f"{self._name} takes {len(self._parameters)} arguments, not {len(args)}")
        values = [self._passed(place, argument) for place, argument in enumerate(args)]
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        DEVICE.launches[self._name] += 1
        if not self._run(ctypes.c_uint(blocks), ctypes.c_uint(threads), addresses):
            raise RuntimeError(f"{self._name}: only some of a block's threads reached __syncthreads()")

    def _passed(self, place, argument):
        """The bytes that the kernel receives. As in CuPy, a Python int has 64 bits and a float is a double."""
        (dtype, is_pointer), where = self._parameters[place], f"{self._name}, argument {place}"
        if not isinstance(argument, DeviceArray if is_pointer else int | float | np.generic):
            raise TypeError(f"{where}: {type(argument).__name__} is not a {'device array' if is_pointer else 'scalar'}")
        value = argument.memory if is_pointer else np.array(argument)
        if value.dtype != dtype:
            raise TypeError(f"{where}: the kernel reads {dtype}, and was given {value.dtype}")
        if not value.flags.c_contiguous:
            raise ValueError(f"{where}: the array is not C-contiguous, and a kernel does not see its strides")
        return np.array(value.ctypes.data if value.size else 0, np.uintp) if is_pointer else value
