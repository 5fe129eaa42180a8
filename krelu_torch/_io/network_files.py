"""Which file stands for each network that a property declares."""

from __future__ import annotations

import ast
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from .files import FormatError, PathLike, read_bytes
from .onnx.loading import parsed_model
from .vnnlib.declarations import DeclaredNetwork

#: One file, several in the order of their declarations, or several by name.
NetworkFiles = PathLike | Sequence[PathLike] | Mapping[str, PathLike]


def as_files(given: NetworkFiles, property: PathLike) -> list[PathLike] | dict[str, PathLike]:
    """The files in order, or by name. A string may be VNN-COMP's list of names and files."""
    if isinstance(given, str) and given.lstrip().startswith("[") and not os.path.exists(given):
        return _listed(given, property)
    if isinstance(given, Mapping):
        files: list[PathLike] | dict[str, PathLike] = dict(given)
    else:
        files = (
            list(given)
            if isinstance(given, Sequence) and not isinstance(given, str | bytes)
            else [given]
        )
    for path in paths_of(files):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(
                "network must be the path of an ONNX file, a sequence of paths, or a mapping from "
                f"names to paths, but it has a {type(path).__name__}"
            )
    return files


def paths_of(files: list[PathLike] | dict[str, PathLike]) -> list[PathLike]:
    return list(files.values()) if isinstance(files, dict) else files


def by_name(pairs: Sequence[tuple[str, PathLike]]) -> dict[str, PathLike]:
    files: dict[str, PathLike] = {}
    for name, path in pairs:
        if files.setdefault(name, path) != path:
            raise ValueError(f"the network {name!r} is given two files; leave one out")
    return files


def _listed(text: str, property: PathLike) -> dict[str, PathLike]:
    """``[('f', 'onnx/a.onnx'), ...]``. Paths may start at the folder above the property's."""
    try:
        pairs = ast.literal_eval(text.strip())
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        pairs = None
    if not isinstance(pairs, list) or not all(
        isinstance(pair, tuple | list) and list(map(type, pair)) == [str, str] for pair in pairs
    ):
        cause = "this is neither a file nor a list such as [('f', 'a.onnx'), ('g', 'b.onnx')]"
        raise FormatError(text, cause)

    def found(path: str) -> PathLike:
        beside = Path(property).absolute().parent.parent / path
        return beside if os.path.exists(beside) and not os.path.exists(path) else path

    return by_name([(name, found(path)) for name, path in pairs])


def assigned(
    files: list[PathLike] | dict[str, PathLike],
    networks: Mapping[str, DeclaredNetwork],
    property: PathLike,
) -> dict[str, PathLike]:
    """A file for every network. Those that are ``equal-to`` another need none of their own."""
    needed = [name for name, network in networks.items() if network.original == name]
    wanted = (
        f"give one for {'each of ' * (len(needed) > 1)}{', '.join(needed)}, in order or by name"
    )
    if isinstance(files, list):
        if len(files) not in (len(needed), len(networks)):
            cause = f"it declares {', '.join(networks)}, but the number of files is {len(files)}"
            raise FormatError(property, f"{cause}; {wanted}")
        files = dict(zip(needed if len(files) == len(needed) else networks, files, strict=True))
    chosen: dict[str, PathLike] = {}
    for name, path in files.items():
        if name not in networks:
            raise FormatError(property, f"it declares no network {name!r}; {wanted}")
        first = chosen.setdefault(networks[name].original, path)
        if not is_same_file(first, path):
            cause = f"it declares {name} equal to another network, but {path} is not {first}"
            raise FormatError(property, cause + "; give one file, or declare it isomorphic-to")
    if missing := [name for name in needed if name not in chosen]:
        raise FormatError(property, f"no file is given for its network {missing[0]}; {wanted}")
    return {name: chosen[network.original] for name, network in networks.items()}


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Whether they hold the same network. Weights in a file beside them may differ by folder."""
    if os.fspath(first) == os.fspath(second):
        return True
    if read_bytes(first) != read_bytes(second):
        return False
    return parsed_model(first) == parsed_model(second)
