"""Users' files as arrays and text."""

from pathlib import Path

import numpy as np

from nlossim.arrays import Floats
from nlossim.errors import InputError
from nlossim.readers.resampling import resample
from nlossim.readers.text import decode_text, read_text

__all__ = ["decode_text", "read_array", "read_image", "read_text", "resample"]


def _load(path: Path) -> Floats:
    try:
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(path, allow_pickle=False))
        import imageio.v3 as iio

        return np.asarray(iio.imread(path))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}).") from error


def read_array(path: str | Path, *, variable: str | None = None) -> Floats:
    return _load(Path(path)).astype(np.float64)


def read_image(path: str | Path, *, variable: str | None = None) -> Floats:
    values = _load(Path(path))
    scale = {"uint8": 255, "uint16": 65535}.get(values.dtype.name, 1)
    return (values[..., :3].mean(axis=-1) if values.ndim == 3 else values.astype(float)) / scale
