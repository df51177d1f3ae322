"""The whole scene."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import ValidationError, model_validator

from nlossim.arrays import Floats
from nlossim.scene.assets import Files, Picture
from nlossim.scene.base import Part, input_error
from nlossim.scene.checks import check_layout
from nlossim.scene.geometry import corners_of, grid_points
from nlossim.scene.instruments import Laser, Scan, Spad
from nlossim.scene.occluders import Occluder
from nlossim.scene.surfaces import HiddenWall, VisibleWall, Wall
from nlossim.scene.tables import assign, look_up, to_table

FORMAT = 1


class Scene(Part):
    """A room and the instruments in it. Lengths are metres, in right-handed axes."""

    format: int = FORMAT
    name: str = "scene"
    description: str = ""
    visible_wall: VisibleWall
    hidden_wall: HiddenWall
    occluders: tuple[Occluder, ...] = ()
    walls: tuple[Wall, ...] = ()
    laser: Laser
    scan: Scan
    spad: Spad

    # Defined here, this runs before the search for unknown keys, which a newer format may have.
    @model_validator(mode="before")
    @classmethod
    def _refuse_other_formats(cls, table: Any) -> Any:
        number = table.get("format", FORMAT) if isinstance(table, dict) else FORMAT
        if number != FORMAT:
            newer = isinstance(number, int | float) and number > FORMAT
            remedy = "upgrade nlossim" if newer else f"write format = {FORMAT}"
            raise ValueError(f"format is {number!r}, and this version reads {FORMAT}; {remedy}")
        return table

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        check_layout(self)
        return self

    @property
    def scan_points(self) -> Floats:
        """Where the laser lands, [rows, columns, 3]."""
        return grid_points(
            self._scan_center, self.visible_wall.axes, self.scan.size, self.scan.points
        )

    @property
    def scan_corners(self) -> Floats:
        return corners_of(self._scan_center, self.visible_wall.axes, self.scan.size)

    @property
    def _scan_center(self) -> tuple[float, ...]:
        # A centre typed to a few digits lies just off a tilted wall; put it exactly on.
        wall = self.visible_wall
        return tuple(self.scan.center - wall.local(self.scan.center)[2] * wall.axes[2])

    @property
    def blockers(self) -> dict[str, Occluder | Wall]:
        """The occluders and the other walls, by key."""
        return {
            **{f"occluders.{index}": part for index, part in enumerate(self.occluders)},
            **{f"walls.{index}": part for index, part in enumerate(self.walls)},
        }

    def scan_map(self, level: float | Picture) -> Floats:
        """The SPAD's `background` or `stray_light` at every scan point, [rows, columns]."""
        return np.full(self.scan.points, level.values if isinstance(level, Picture) else level)

    def value(self, key: str) -> Any:
        """What a dotted key such as "occluders.0.center.2" holds."""
        return look_up(to_table(self), key)

    def replace(self, changes: Mapping[str, Any], *, files: Files | None = None) -> "Scene":
        """A checked copy with dotted keys set, such as {"occluders.0.diameter": 0.1}.

        `*` stands for every item of a list, and None removes a key. Setting `reflectivity`
        drops a `material`, and the other way round. File names are relative to `files`.
        """
        table = to_table(self)
        for key, value in changes.items():
            assign(table, key, value)
        return build_scene(table, self.name, files)


def build_scene(table: dict[str, Any], source: str, files: Files | None) -> Scene:
    try:
        return Scene.model_validate(table, context=files)
    except ValidationError as error:
        raise input_error(error, source) from None
