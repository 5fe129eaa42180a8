"""Images and labels from a named data set, a folder or a file."""

from __future__ import annotations

import contextlib
import io
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .files import FormatError, PathLike, read_bytes
from .tables import read_csv

NAMED = {
    "mnist": "MNIST",
    "fashionmnist": "FashionMNIST",
    "kmnist": "KMNIST",
    "cifar10": "CIFAR10",
    "cifar100": "CIFAR100",
}
DEFAULT_FOLDER = Path.home() / ".cache" / "krelu"


class Images(NamedTuple):
    """Pixels as they are stored, with one image along the first dimension."""

    pixels: np.ndarray
    labels: np.ndarray | None


def read_images(
    source: str,
    folder: PathLike | None = None,
    *,
    train: bool = False,
    rows: slice = slice(None),
    label_last: bool = False,
    classes: list[str] | None = None,
) -> Images:
    """``label_last`` is for a CSV. ``classes`` are for an image folder, in the model's order."""
    path, name = Path(source), source.lower().replace("-", "").replace("_", "")
    if path.is_dir() and not _idx_files(path, train):
        return _image_folder(path, rows, classes)
    if path.is_dir():
        pixels, labels = map(_read_idx, _idx_files(path, train))
    elif path.exists():
        is_array = path.name.removesuffix(".gz").endswith((".npz", ".npy"))
        pixels, labels = _arrays(path) if is_array else read_csv(path, label_last)  # type: ignore[assignment]
    elif name in NAMED:
        pixels, labels = _named(NAMED[name], Path(folder or DEFAULT_FOLDER), train)
    else:
        raise FormatError(
            source,
            f"no such file or folder, and not a data set's name: {', '.join(NAMED.values())}",
        )
    if labels is not None and len(labels) != len(pixels):
        raise FormatError(source, f"it has {len(pixels)} images, but {len(labels)} labels")
    return Images(pixels[rows], None if labels is None else labels[rows])


def _named(name: str, folder: Path, train: bool) -> tuple[np.ndarray, np.ndarray]:
    if files := _idx_files(folder, train):
        return _read_idx(files[0]), _read_idx(files[1])
    import torchvision

    try:
        with contextlib.redirect_stdout(sys.stderr):
            data = getattr(torchvision.datasets, name)(folder, train=train, download=True)
    except (RuntimeError, OSError) as error:
        cause = f"{name} is not here and could not be downloaded; is there a network? "
        raise FormatError(folder, cause + "Name a folder that has it with --data-folder") from error
    return np.asarray(data.data), np.asarray(data.targets)


def _idx_files(folder: Path, train: bool) -> list[Path]:
    """MNIST's own files for images and labels, if the folder has both."""
    stem = "train" if train else "t10k"
    found = [sorted(folder.glob(f"{stem}-{kind}?idx?-ubyte*")) for kind in ("images", "labels")]
    return [files[0] for files in found] if all(found) else []


def _read_idx(path: Path) -> np.ndarray:
    content = read_bytes(path)
    try:
        if content[:3] != b"\0\0\x08":
            raise ValueError("it does not begin as one")
        shape = np.frombuffer(content, ">u4", content[3], 4)
        return np.frombuffer(content, np.uint8, offset=4 + 4 * len(shape)).reshape(shape).copy()
    except (ValueError, IndexError) as error:
        raise FormatError(
            path, f"not an IDX file of bytes, or a truncated one ({error})"
        ) from error


def _arrays(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    content = read_bytes(path)
    try:
        stored = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored, None
        keys = {key.lower(): key for key in stored.files}
        pixels, labels = (
            next((stored[keys[name]] for name in names if name in keys), None)
            for names in (
                ("images", "x_test", "x", "inputs", "data", "arr_0"),
                ("labels", "y_test", "y", "targets", "arr_1"),
            )
        )
    except Exception as error:
        # Damage surfaces as any of zipfile's, zlib's and the header parser's errors.
        raise FormatError(
            path, f"not a NumPy file of plain arrays, or a damaged one ({error})"
        ) from error
    if pixels is None or (labels is None and len(keys) > 1):
        raise FormatError(
            path, f'expected arrays "images" and "labels", but found {", ".join(stored.files)}'
        )
    return pixels, labels


def _visible(paths: Iterable[Path]) -> list[Path]:
    return sorted(p for p in paths if not p.name.startswith((".", "__")))


def class_folders(path: Path) -> list[Path]:
    return _visible(p for p in path.iterdir() if p.is_dir()) if path.is_dir() else []


def _folder_labels(folders: list[Path], names: list[str] | None) -> list[int]:
    """Their places among the ``names``, or else their own names if numeric, or else their order."""
    if names is None:
        numbered = all(folder.name.isdigit() for folder in folders)
        return [int(f.name) if numbered else order for order, f in enumerate(folders)]
    for folder in folders:
        if names.count(folder.name) != 1:
            cause = (
                "--classes must list this name once; give one class a line, in the model's order"
            )
            raise FormatError(folder, cause)
    return [names.index(folder.name) for folder in folders]


def _image_folder(path: Path, rows: slice, names: list[str] | None) -> Images:
    """A folder for each class."""
    from PIL import Image
    from torchvision.datasets.folder import IMG_EXTENSIONS

    classes = class_folders(path)
    files = [
        (file, label)
        for folder, label in zip(
            classes or [path], _folder_labels(classes, names) or [0], strict=True
        )
        for file in _visible(folder.rglob("*"))
        if file.suffix.lower() in IMG_EXTENSIONS
    ][rows]
    if not files:
        raise FormatError(path, "no images were found; put them in one folder for each class")
    images = []
    for file, _ in files:
        try:
            with Image.open(file) as image:
                if image.mode.startswith(("I", "F")):
                    raise OSError("it has more than 8 bits a pixel")
                images.append(np.asarray(image.convert("RGB")))
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            raise FormatError(file, f"not a readable image ({error})") from error
        if images[-1].shape != images[0].shape:
            raise FormatError(
                file, f"its size differs from that of {files[0][0]}; resize them alike"
            )
    return Images(np.stack(images), np.array([label for _, label in files]) if classes else None)
