"""Validated, immutable descriptions of a room and its instruments."""

from nlossim.scene.instruments import Laser, Scan, Spad
from nlossim.scene.occluders import Box, Disk, Mask, Mesh, Occluder, Rectangle, Sphere
from nlossim.scene.room import Scene
from nlossim.scene.shipped import shipped_patterns, shipped_scenes
from nlossim.scene.storage import load_scene, pack_scene, save_scene, unpack_scene
from nlossim.scene.surfaces import HiddenWall, VisibleWall, Wall

__all__ = [
    "Box",
    "Disk",
    "HiddenWall",
    "Laser",
    "Mask",
    "Mesh",
    "Occluder",
    "Rectangle",
    "Scan",
    "Scene",
    "Spad",
    "Sphere",
    "VisibleWall",
    "Wall",
    "load_scene",
    "pack_scene",
    "save_scene",
    "shipped_patterns",
    "shipped_scenes",
    "unpack_scene",
]
