"""Runs a benchmark's measurements in a new process, on the package of any checkout."""

from __future__ import annotations

import importlib
import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import krelu_torch as kr

THIS_CHECKOUT = Path(kr.__file__).parents[1]
_SCRIPTS = Path(__file__).resolve().parents[2]


@contextmanager
def checkout_of(name: str) -> Iterator[Path]:
    """The folder of that name, or else a temporary one with the package as of that commit."""
    if Path(name).is_dir():
        yield Path(name)
        return
    command = ["git", "-C", str(THIS_CHECKOUT), "archive", "--format=zip", name, "krelu_torch"]
    if (archive := subprocess.run(command, capture_output=True)).returncode:
        sys.exit(f"{name} is neither a folder nor a commit: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        yield Path(folder)


@contextmanager
def served(checkout: Path = THIS_CHECKOUT, **environment: str) -> Iterator[Callable[..., Any]]:
    """Gives ``call(function, *arguments)``. The arguments and the result travel as JSON."""
    path = os.pathsep.join([str(checkout.resolve()), str(_SCRIPTS)])
    with subprocess.Popen(
        [sys.executable, "-m", __name__],
        cwd=checkout,
        env={**os.environ, "PYTHONPATH": path, **environment},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def call(function: Callable[..., Any], *arguments: Any) -> Any:
            request = [function.__module__, function.__name__, arguments]
            print(json.dumps(request), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                sys.exit(f"{function.__name__} failed with the package in {checkout}.")
            return json.loads(answer)

        yield call


if __name__ == "__main__":
    for line in sys.stdin:
        module, name, arguments = json.loads(line)
        print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)), flush=True)
