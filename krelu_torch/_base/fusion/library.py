"""C source as a loaded library: the compiler, and the cache of what it has made."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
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
_GUARD = """#if defined __FAST_MATH__ || defined __ASSOCIATIVE_MATH__ || __FINITE_MATH_ONLY__
#error fast-math breaks the rounding that the proofs assume
#endif
"""
#: The compilers that this process is running.
_running: set[subprocess.Popen[bytes]] = set()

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
        self._source, self._flags = _GUARD + source, f"{_FLAGS} {vectors} {flags}".split()
        self._compiler = _compiler()
        # Machines of several kinds may share one home folder.
        self._name = _digest(platform.system(), platform.machine(), self._flags, self._source)
        self._program = _described(self._compiler[0], os.environ.get("PATH"))
        self._file = cache_folder() / f"{self._name}-{_digest(self._compiler, self._program)}.so"
        self._built: bytes | None = None

    def load(self) -> bool:
        """Takes it from the cache, if it is whole. With no compiler here, any other's will do."""
        with suppress(OSError):
            others = () if self._program else self._file.parent.glob(f"{self._name}-*.so")
            file = next(iter(others), self._file)
            # Loading a library that was cut short would crash the process.
            if hashlib.sha256(file.read_bytes()).digest() == file.with_suffix(".sum").read_bytes():
                self._open(file)
                return True
        return False

    def build(self) -> bool:
        """Compiles it, and says whether there is a compiler."""
        if not self._program:
            return False
        with _scratch_folder() as folder:
            code, library = Path(folder, "kernel.c"), Path(folder, self._file.name)
            code.write_text(self._source)
            for openmp in _OPENMP:
                command = [*self._compiler, *self._flags, openmp, "-o", str(library), str(code)]
                if (cause := _compile(command)) is None:
                    break
            else:
                raise RuntimeError(f"{self._compiler[0]} failed: {cause}")
            self._open(library)
            self._built = library.read_bytes()
        return True

    def keep(self) -> None:
        """Puts what was built into the cache, which other processes may use at any time."""
        if (library := self._built) is None:
            return
        with suppress(OSError):
            self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            for suffix, data in ((".so", library), (".sum", hashlib.sha256(library).digest())):
                with tempfile.NamedTemporaryFile(dir=self._file.parent, delete=False) as file:
                    file.write(data)
                os.replace(file.name, self._file.with_suffix(suffix))

    def _open(self, library: Path) -> None:
        flushed = not sys.float_info.min / 2
        self._function = ctypes.CDLL(str(library.resolve())).kernel
        if not flushed and not sys.float_info.min / 2:
            torch.set_flush_denormal(False)
            raise RuntimeError("loading it switches on flushing to zero, as -Ofast makes it do")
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


@functools.cache
def vector_bytes() -> int:
    """The size of a vector register, or zero on processors where torch may be much faster."""
    return {"AVX2": 32, "AVX512": 64}.get(torch.backends.cpu.get_cpu_capability(), 0)


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def has_compiler() -> bool:
    return _described(_compiler()[0], os.environ.get("PATH")) is not None


def _digest(*parts: object) -> str:
    return hashlib.sha256(str(parts).encode()).hexdigest()[:24]


@functools.cache
def _described(program: str, path: str | None) -> tuple[str, int, int] | None:
    """What tells one compiler from another of the same name, without running it."""
    if (found := shutil.which(program, path=path)) is None:
        return None
    status = os.stat(found)
    return os.path.realpath(found), status.st_size, int(status.st_mtime)


def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """The library is loaded from there, which a /tmp that is mounted noexec would not allow."""
    usual = None
    if sys.platform == "linux" and os.statvfs(tempfile.gettempdir()).f_flag & os.ST_NOEXEC:
        (usual := cache_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(dir=usual, ignore_cleanup_errors=True)


def _compile(command: list[str]) -> str | None:
    """Returns the cause if it fails. It has a session of its own, so that it can be ended whole."""
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, start_new_session=True
    ) as compiler:
        _running.add(compiler)
        try:
            said = compiler.communicate(timeout=_COMPILER_SECONDS)[1].decode(errors="replace")
        except BaseException:
            _end(compiler)
            raise
        finally:
            _running.discard(compiler)
    if not compiler.returncode:
        return None
    errors = (line for line in said.splitlines() if "error" in line)
    return next(errors, f"exit {compiler.returncode}")


def end_compilers() -> None:
    for compiler in list(_running):
        _end(compiler)


def _end(compiler: subprocess.Popen[bytes]) -> None:
    with suppress(OSError):
        if sys.platform == "win32":
            compiler.kill()
        else:
            os.killpg(compiler.pid, signal.SIGKILL)
