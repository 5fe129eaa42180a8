"""C source as a loaded library: the compiler, and the cache of what it has made."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from array import array
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

_FLAGS = "-O2 -shared -fPIC -fno-math-errno -fno-trapping-math"
_VECTORS = {"AVX2": "-mavx2 -mfma", "AVX512": "-mfma -mavx512f -mavx512vl -mavx512dq -mavx512bw"}
# Off Linux, a second OpenMP library beside torch's can abort the process. So it only vectorises.
_OPENMP = ["-fopenmp"] * (platform.system() == "Linux") + ["-fopenmp-simd"]
_COMPILER_SECONDS = 60

ENTRIES_FOR_THREADS = 1 << 16
C_TYPES = {torch.float32: "float", torch.float64: "double"}


def cache_folder() -> Path:
    """Where the compiled kernels stay between runs."""
    if named := os.environ.get("KRELU_CACHE"):
        return Path(named)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "krelu-torch")


class Library:
    """It has one function, ``kernel(sizes, tensors, numbers, threads)``."""

    def __init__(self, source: str, flags: str) -> None:
        vectors = _VECTORS.get(torch.backends.cpu.get_cpu_capability(), "")
        self._source, self._flags = source, f"{_FLAGS} {vectors} {flags}".split()
        # Machines of several kinds may share one home folder.
        key = str((platform.system(), platform.machine(), self._flags, source))
        self._file = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.so"

    def load(self) -> bool:
        """Takes it from the cache, if it is there and whole."""
        with suppress(OSError):
            # Loading a library that was cut short would crash the process.
            digest = self._file.with_suffix(".sum").read_bytes()
            if hashlib.sha256(self._file.read_bytes()).digest() == digest:
                self._open(self._file)
                return True
        return False

    def build(self) -> bool:
        """Compiles it, and says whether there is a compiler."""
        compiler = shlex.split(os.environ.get("CC") or "cc")
        if not shutil.which(compiler[0]):
            return False
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            code, library = Path(folder, "kernel.c"), Path(folder, self._file.name)
            code.write_text(self._source)
            for openmp in _OPENMP:
                command = [*compiler, *self._flags, openmp, "-o", str(library), str(code)]
                done = subprocess.run(command, capture_output=True, timeout=_COMPILER_SECONDS)
                if not done.returncode:
                    break
            else:
                said = done.stderr.decode(errors="replace").splitlines()
                cause = next((line for line in said if "error" in line), f"exit {done.returncode}")
                raise RuntimeError(f"{compiler[0]} failed: {cause}")
            self._keep(library.read_bytes())
            if not self.load():
                self._open(library)
        return True

    def _keep(self, library: bytes) -> None:
        """Other processes may read or write the same files at any time."""
        with suppress(OSError):
            self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            for suffix, data in ((".so", library), (".sum", hashlib.sha256(library).digest())):
                with tempfile.NamedTemporaryFile(dir=self._file.parent, delete=False) as file:
                    file.write(data)
                os.replace(file.name, self._file.with_suffix(suffix))

    def _open(self, library: Path) -> None:
        self._function = ctypes.CDLL(str(library.resolve())).kernel
        self._function.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int]
        self._function.restype = None

    def call(
        self, sizes: array[int], large: bool, tensors: Sequence[Tensor], numbers: Sequence[float]
    ) -> None:
        pointers, doubles = array("Q", map(Tensor.data_ptr, tensors)), array("d", numbers)
        # OpenMP ends the threads that a smaller team leaves out, so it is all of them or one.
        threads = torch.get_num_threads() if large else 1
        self._function(
            sizes.buffer_info()[0], pointers.buffer_info()[0], doubles.buffer_info()[0], threads
        )
