"""The results file: JSON Lines, with the counterexamples in a folder beside it.

The first line says which run the file belongs to. Every other is one image's verdict, and a later
line for the same image replaces an earlier one.
"""

from __future__ import annotations

import codecs
import hashlib
import json
import math
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._formats.files import FormatError, PathLike
from .._module import BoundedModule
from .._resources import evaluating
from .data import Batch
from .verdicts import Status, Verdict

FORMAT, VERSION = "krelu-results", 1


def _digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().cpu().double().contiguous().numpy().tobytes())
    return digest.hexdigest()


def describe_run(
    net: BoundedModule, batches: Iterable[Batch], norm: float, method: str
) -> dict[str, Any]:
    """What has to be the same for two runs to share a file."""
    data, eps, radii, count = hashlib.sha256(), hashlib.sha256(), set(), 0
    for batch in batches:
        labels = torch.full_like(batch.index, -1) if batch.labels is None else batch.labels
        rows = [batch.index[:, None], labels[:, None], batch.images.cpu().flatten(1)]
        data.update(torch.cat([part.double() for part in rows], 1).numpy().tobytes())
        eps.update(batch.eps.double().contiguous().numpy().tobytes())
        radii.update(batch.eps.unique()[:2].tolist())
        count += len(batch)
    # Equal weights do not make equal models, so the outputs at a fixed input go with them.
    probe = (
        torch.arange(math.prod(net.input_shape), device="cpu")
        .double()
        .sin()
        .reshape(1, *net.input_shape)
    )
    with evaluating(net.model):
        outputs = (
            net._plain(probe.to(net._dtype).to(net._device)).flatten()[:16].double().nan_to_num()
        )
    return {
        "format": FORMAT,
        "version": VERSION,
        "weights": _digest(t for t in net.model.state_dict().values() if isinstance(t, Tensor)),
        "outputs": outputs.cpu().tolist(),
        "data": data.hexdigest(),
        "images": count,
        "eps": radii.pop() if len(radii) == 1 else eps.hexdigest(),
        "norm": "inf" if norm == math.inf else norm,
        "domain": None if net.domain is None else _digest(net.domain),
        "method": method,
    }


def _counterexample_path(path: Path, index: int) -> Path:
    return path.with_name(path.name + ".counterexamples") / f"{index}.npy"


def read_results(path: PathLike) -> tuple[dict[str, Any] | None, list[tuple[Verdict, float]], int]:
    """The first line, each verdict with its time limit, and the bytes up to the last whole line."""
    path = Path(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise FormatError(path, f"{error.strerror}; check the path") from error
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise FormatError(path, "it has been saved as UTF-16, but JSON Lines is UTF-8; save it so")
    header, verdicts, whole = None, {}, 0
    for number, line in enumerate(content.splitlines(keepends=True), 1):
        try:
            if line.strip():
                record = json.loads(line)
                if header is None:
                    header = _checked_header(path, record)
                else:
                    verdicts[record["index"]] = (
                        _verdict(path, record),
                        record["timeout"] or math.inf,
                    )
        except FormatError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            begun = header is not None or json.dumps({"format": FORMAT})[:-1].encode().startswith(
                line[:26]
            )
            if begun and not line.endswith((b"\n", b"\r")):
                break
            cause = (
                f"not a line of a results file ({error}); mend or delete it, or name another file"
            )
            raise FormatError(path, cause, number) from error
        whole += len(line)
    return header, list(verdicts.values()), whole


def _checked_header(path: Path, record: Any) -> dict[str, Any]:
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise FormatError(path, "not a results file; name another file", 1)
    if record.get("version") != VERSION:
        raise FormatError(
            path, f"format version {record.get('version')!r} needs a newer krelu-torch", 1
        )
    return record


def _verdict(path: Path, record: dict[str, Any]) -> Verdict:
    status, index, point = Status(record["status"]), int(record["index"]), None
    if status is Status.FALSIFIED:
        file = _counterexample_path(path, index)
        try:
            point = torch.from_numpy(np.load(file, allow_pickle=False))
        except (OSError, ValueError, EOFError) as error:
            raise FormatError(
                file,
                "this counterexample is missing or damaged; keep its folder beside the results",
            ) from error
    margin = -math.inf if record["margin"] is None else float(record["margin"])
    details = (record["decided_by"], record["reason"], point, record["failures"])
    return Verdict(index, int(record["label"]), status, margin, float(record["seconds"]), *details)


class ResultsFile:
    """A file to add verdicts to. ``done`` holds those that an earlier run has left in it."""

    def __init__(self, path: PathLike, run: dict[str, Any], timeout: float) -> None:
        self._path, self._timeout = Path(path), timeout
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a+b", buffering=0)
        except OSError as error:
            raise FormatError(path, f"cannot write it: {error.strerror}") from error
        try:
            self._lock()
            header, earlier, whole = read_results(path)
            if header is not None:
                self._check_same(header, run)
        except BaseException:
            self._file.close()
            raise
        self._file.truncate(whole)
        self._file.seek(max(0, whole - 1))
        if self._file.read(1) not in (b"", b"\n"):
            self._file.write(b"\n")
        if header is None:
            self._write(run)
        # An image that ran out of time gets another try if there is more time now.
        self.done = [v for v, limit in earlier if not (v.reason == "timeout" and limit < timeout)]

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                raise FormatError(
                    self._path, "another run is writing to it; wait, or name another file"
                ) from error
            except OSError:
                # Some network file systems have no locks.
                return

    def _check_same(self, header: dict[str, Any], run: dict[str, Any]) -> None:
        ours, theirs = np.array(run["outputs"]), np.array(header.get("outputs", []))
        same_outputs = ours.shape == theirs.shape and np.allclose(
            ours, theirs, 0, 1e-3 * np.abs(ours).max()
        )
        different = [] if same_outputs and header.get("weights") == run["weights"] else ["model"]
        different += [
            key
            for key in ("data", "eps", "norm", "domain", "method")
            if header.get(key) != run[key]
        ]
        if different:
            cause = f"it was made with another {' and '.join(different)}, and is left as it is"
            raise FormatError(self._path, cause + "; name another file")

    def _write(self, record: dict[str, Any]) -> None:
        self._file.write(json.dumps(record, allow_nan=False).encode() + b"\n")

    def add(self, verdict: Verdict) -> Verdict:
        if verdict.counterexample is not None:
            # It is on disk before the line that speaks of it.
            file, point = (
                _counterexample_path(self._path, verdict.index),
                verdict.counterexample.cpu(),
            )
            file.parent.mkdir(exist_ok=True)
            with file.open("wb") as stream:
                np.save(stream, (point.float() if point.dtype == torch.bfloat16 else point).numpy())
                stream.flush()
                os.fsync(stream.fileno())
        self._write(
            verdict.record()
            | {
                "margin": verdict.margin if math.isfinite(verdict.margin) else None,
                "failures": verdict.failures,
                "timeout": self._timeout if math.isfinite(self._timeout) else None,
            }
        )
        return verdict

    def close(self) -> None:
        self._file.close()
