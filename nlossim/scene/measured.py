"""Measured BRDFs in the tensor-file format of Dupuy and Jakob (2018)."""

import math
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlossim.scene.assets import Asset
from nlossim.scene.colour import RGB_NM, at_wavelength

Fields = dict[str, NDArray[Any]]

_MAGIC = b"tensor_file\0"
_TYPES = ("", "u1", "i1", "<u2", "<i2", "<u4", "<i4", "<u8", "<i8", "<f2", "<f4", "<f8")
_REQUIRED = {"theta_i", "phi_i", "ndf", "sigma", "vndf", "luminance", "jacobian"}


def _parse(content: bytes) -> Fields:
    if not content.startswith(_MAGIC):
        raise ValueError
    fields, offset = {}, len(_MAGIC) + 6
    for _ in range(struct.unpack_from("<I", content, offset - 4)[0]):
        (length,) = struct.unpack_from("<H", content, offset)
        name, rank, kind, start = struct.unpack_from(f"<{length}sHBQ", content, offset + 2)
        shape = struct.unpack_from(f"<{rank}Q", content, offset + length + 13)
        offset += length + 13 + 8 * rank
        values = np.frombuffer(content, _TYPES[kind], math.prod(shape), start)
        fields[name.decode()] = values.reshape(shape)
    if (
        not set(fields) >= _REQUIRED
        or fields.get("rgb", fields.get("spectra", np.empty(0))).ndim != 5
    ):
        raise ValueError
    return fields


def read_fields(asset: Asset) -> Fields:
    try:
        return _parse(asset.content)
    except (ValueError, IndexError, TypeError, OverflowError, struct.error):
        raise ValueError(
            f"{asset.name} is not a whole measured BRDF; use a .bsdf file in the format of "
            "the EPFL RGL material database"
        ) from None


def monochrome_fields(asset: Asset, wavelength_nm: float) -> Fields:
    """The file's fields, with every colour channel replaced by the value at one wavelength."""
    fields = read_fields(asset)
    if "spectra" in fields:
        grey = at_wavelength(fields.pop("spectra"), fields.pop("wavelengths"), wavelength_nm, 2)
    else:
        grey = at_wavelength(fields["rgb"], RGB_NM, wavelength_nm, 2)
    fields["rgb"] = np.repeat(grey[:, :, None], 3, axis=2).astype(np.float32)
    return fields
