"""How surfaces reflect, and the three kinds of wall."""

from functools import cache
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, ValidationInfo, model_validator

from nlossim.arrays import Floats
from nlossim.errors import suggest
from nlossim.scene.assets import Picture, files_of, read_picture
from nlossim.scene.base import Fraction, Grid, Part
from nlossim.scene.geometry import Flat, grid_points
from nlossim.scene.materials import Material
from nlossim.scene.shipped import shipped_patterns

_WITH_PEAK = 'pattern = { file = "photo.tif", peak = 0.8 }'


def _material(value: Any, info: ValidationInfo) -> Material:
    return Material.of(value, files_of(info))


def _scaled_to_peak(table: dict[str, Any], info: ValidationInfo) -> Picture:
    """A photograph in any units, as { file, peak }."""
    peak = table.get("peak")
    if table.keys() != {"file", "peak"} or not isinstance(peak, int | float) or not 0 < peak <= 1:
        raise ValueError(f"as a table it needs a file and a peak up to 1; write {_WITH_PEAK}")
    picture = read_picture(table["file"], files_of(info), scaled=True)
    if (brightest := picture.values.max()) <= 0:
        raise ValueError("is black, so it cannot be scaled to a peak; check the file")
    return Picture.of(picture.values.clip(0) / brightest * peak, picture.name)


def _pattern(value: Any, info: ValidationInfo) -> float | str | Picture:
    if isinstance(value, dict):
        return _scaled_to_peak(value, info)
    if isinstance(value, str) and not Path(value).suffix:
        if value not in shipped_patterns():
            raise ValueError(
                f"'{value}' is neither a file nor a built-in pattern. "
                + suggest(value, shipped_patterns())
            )
        return value
    pattern: float | Picture
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        pattern = lowest = highest = float(value)
    else:
        pattern = read_picture(value, files_of(info), scaled=True)
        lowest, highest = float(pattern.values.min()), float(pattern.values.max())
    if not 0 <= lowest <= highest <= 1:
        outlier = lowest if lowest < 0 else highest
        remedy = f", as in {_WITH_PEAK}" if isinstance(pattern, Picture) else ""
        raise ValueError(
            f"holds {outlier:g}, but a reflectivity lies between 0 and 1; rescale it{remedy}"
        )
    return pattern


MaterialField = Annotated[Material, PlainValidator(_material)]


class Surface(Part):
    """A Lambertian `reflectivity` or a `material`; black with neither."""

    reflectivity: Fraction | None = None
    material: MaterialField | None = None

    @model_validator(mode="after")
    def _reflects_one_way(self) -> Self:
        if self.reflectivity is not None and self.material is not None:
            raise ValueError("has both reflectivity and material; keep one")
        return self

    @property
    def is_black(self) -> bool:
        return self.material is None and not self.reflectivity

    @property
    def is_lambertian(self) -> bool:
        return self.material is None or self.material.is_lambertian()

    def albedo(self, wavelength_nm: float) -> float:
        """The reflectivity, or the diffuse part of the material, which stands in for one."""
        if self.material is not None:
            return self.material.diffuse_part(wavelength_nm)
        return self.reflectivity or 0.0


class Wall(Surface, Flat):
    """A side wall, floor or ceiling. It reflects on both sides."""


class VisibleWall(Surface, Flat):
    """The wall that the laser scans and the SPAD watches. It reflects on its front.

    `nominal_reflectivity` is what the analytic model assumes of a wall with a `material`.
    """

    nominal_reflectivity: Fraction | None = None

    @model_validator(mode="after")
    def _reflects(self) -> Self:
        if self.is_black:
            raise ValueError("is black, so no light returns; give a reflectivity or a material")
        if self.nominal_reflectivity is not None and self.material is None:
            raise ValueError("has nominal_reflectivity, which goes with a material; remove it")
        return self

    def albedo(self, wavelength_nm: float) -> float:
        return self.nominal_reflectivity or super().albedo(wavelength_nm)


@cache
def _shipped_image(name: str) -> Floats:
    from nlossim.readers import read_image

    return read_image(shipped_patterns()[name])


class HiddenWall(Flat):
    """The wall to be imaged: `pixels` [rows, columns] of flat tiles, reflecting on its front.

    `pattern` is a number, a built-in name, a file or an array. It scales `material`, which is
    by default a white Lambertian surface.
    """

    pixels: Grid
    pattern: Annotated[float | str | Picture, PlainValidator(_pattern)] | None = None
    material: MaterialField | None = None

    @property
    def reflectivity(self) -> Floats:
        """The pattern F on the pixel grid, [rows, columns]; black if there is none."""
        from nlossim.readers import resample

        if isinstance(self.pattern, float | None):
            return np.full(self.pixels, self.pattern or 0.0)
        if isinstance(self.pattern, str):
            image = _shipped_image(self.pattern)
        else:
            image = self.pattern.values
        return np.array(image if image.shape == self.pixels else resample(image, self.pixels))

    @property
    def pixel_centers(self) -> Floats:
        """Positions [rows, columns, 3]."""
        return grid_points(self.center, self.axes, self.size, self.pixels)

    @property
    def pixel_area(self) -> float:
        return self.size[0] * self.size[1] / (self.pixels[0] * self.pixels[1])
