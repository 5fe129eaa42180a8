"""Images and labels from a named data set, a folder or a file, in the shape that a model takes."""

from __future__ import annotations

import contextlib
import io
import math
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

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
    source: str, folder: PathLike | None = None, *, train: bool = False, rows: slice = slice(None)
) -> Images:
    path, name = Path(source), source.lower().replace("-", "").replace("_", "")
    if path.is_dir() and not _idx_files(path, train):
        return _image_folder(path, rows)
    if path.is_dir():
        pixels, labels = map(_read_idx, _idx_files(path, train))
    elif path.exists():
        is_array = path.name.removesuffix(".gz").endswith((".npz", ".npy"))
        pixels, labels = _arrays(path) if is_array else read_csv(path)  # type: ignore[assignment]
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
    except (ValueError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise FormatError(
            path, f"not a NumPy file of plain arrays, or a truncated one ({error})"
        ) from error
    if pixels is None or (labels is None and len(keys) > 1):
        raise FormatError(
            path, f'expected arrays "images" and "labels", but found {", ".join(stored.files)}'
        )
    return pixels, labels


def _image_folder(path: Path, rows: slice) -> Images:
    """A folder for each class. The labels are their names if numeric, else their order."""
    from PIL import Image
    from torchvision.datasets.folder import IMG_EXTENSIONS

    def visible(paths: Any) -> list[Path]:
        return sorted(p for p in paths if not p.name.startswith((".", "__")))

    classes = visible(p for p in path.iterdir() if p.is_dir())
    numbered = all(folder.name.isdigit() for folder in classes)
    files = [
        (file, int(folder.name) if classes and numbered else order)
        for order, folder in enumerate(classes or [path])
        for file in visible(folder.rglob("*"))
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
        except OSError as error:
            raise FormatError(file, f"not a readable image ({error})") from error
        if images[-1].shape != images[0].shape:
            raise FormatError(
                file, f"its size differs from that of {files[0][0]}; resize them alike"
            )
    return Images(np.stack(images), np.array([label for _, label in files]) if classes else None)


def scaled(pixels: np.ndarray, source: str, scale: float | None, top: float | None) -> np.ndarray:
    """Pixels divided by ``scale``, or as they plainly need. ``top`` is the domain's upper end."""
    if pixels.dtype.kind not in "buif" or pixels.ndim < 2:
        raise FormatError(source, "expected numbers, with one image in each row")
    if scale is None:
        least, most = (pixels.min(), pixels.max()) if pixels.size else (0, 0)
        is_bytes = (
            least >= 0
            and most <= 255
            and (pixels.dtype == np.uint8 or (most > 1 and (pixels == pixels.round()).all()))
        )
        if is_bytes:
            scale = 1 if top is not None and top >= 255 else 255
        elif least < 0 or most <= 1 or (top is not None and most <= top):
            scale = 1
        else:
            raise FormatError(
                source,
                f"the pixels go from {least:g} to {most:g}, which is neither 0..1 nor bytes in "
                "0..255. Say what to divide them by: --pixel-scale 255, or 1 to leave them",
            )
    return np.divide(pixels, scale, dtype=np.float64 if pixels.dtype == np.float64 else np.float32)


def shaped(
    pixels: np.ndarray, shape: Sequence[int], source: str, *, channels_first: bool = False
) -> np.ndarray:
    """``[images, *shape]``. By default colour comes last in a flat row, as in ERAN."""
    shape, size = tuple(shape), math.prod(shape)
    is_colour = pixels.ndim == 4 and pixels.shape[3] == 3
    if is_colour and math.prod(pixels.shape[1:3]) == size and (pixels == pixels[..., :1]).all():
        pixels = pixels[..., 0]
    own = pixels.shape[1:]
    if own == shape:
        return pixels
    if len(shape) == 3 and (
        own == (*shape[1:], shape[0]) or (own == (size,) and shape[0] == 3 and not channels_first)
    ):
        return pixels.reshape(-1, *shape[1:], shape[0]).transpose(0, 3, 1, 2)
    plain = [[n for n in sizes if n > 1] for sizes in (own, shape)]
    if math.prod(own) != size or (plain[0] != plain[1] and min(map(len, plain)) > 1):
        raise FormatError(
            source, f"an image has shape {list(own)}, but the model takes {list(shape)}"
        )
    return pixels.reshape(-1, *shape)


def likely_shapes(own: Sequence[int]) -> list[tuple[int, ...]]:
    """The shapes that a model might take such images in, the likeliest first."""
    size = math.prod(own)
    if len(own) == 1:
        squares = [(channels, math.isqrt(size // channels)) for channels in (1, 3)]
        return [(c, side, side) for c, side in squares if c * side * side == size] + [(size,)]
    if len(own) == 2:
        return [(1, *own), tuple(own), (size,)]
    if len(own) == 3 and own[2] in (1, 3):
        return [(own[2], *own[:2]), (1, *own[:2]), tuple(own), (size,)]
    return [tuple(own), (size,)]
