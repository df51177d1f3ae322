import hashlib

import h5py
import numpy as np
import pytest

from nlossim.datasets import Recipe, make_dataset
from nlossim.scene import load_scene, save_scene

VARY = {
    "group": 8,
    "ppp": {"log_uniform": [30, 3000]},
    "occluders.0.center": {"uniform": [[-0.05, -0.05, 0.4], [0.05, 0.05, 0.6]]},
    "spad.background": {"uniform": [0, 3e-4]},
}


@pytest.fixture(scope="session")
def scene():
    """The paper's room on small grids that are not square, and not alike."""
    small = {"scan.points": [12, 10], "hidden_wall.pixels": [8, 9], "occluders.0.diameter": 0.12}
    return load_scene("paper").replace(small)


@pytest.fixture(scope="session")
def scene_file(scene, tmp_path_factory):
    path = tmp_path_factory.mktemp("scene") / "small.toml"
    save_scene(scene, path)
    return path


@pytest.fixture(scope="session")
def varied(scene):
    """A traced recipe with a new geometry for every eight samples."""
    return Recipe(scene, seed=3, vary=VARY, tolerance=0.01, splits=(50, 25, 25))


@pytest.fixture(scope="session")
def reference(varied, tmp_path_factory):
    """The folder of an undisturbed, local run of `varied`. Tests must not change it."""
    folder = tmp_path_factory.mktemp("reference")
    make_dataset(varied, folder, count=48, shard_size=4)
    return folder


@pytest.fixture(autouse=True)
def quick_sheet(request, monkeypatch):
    """Drawing a contact sheet takes longer than making a small dataset."""
    if "draws" not in request.node.name:
        monkeypatch.setattr("nlossim.datasets.sheet.draw_sheet", lambda *arguments: None)


@pytest.fixture(scope="session")
def checksums():
    """The SHA-256 of a folder's manifest and of each file in it that could be a shard."""

    def of(folder):
        paths = sorted(path for path in folder.iterdir() if path.suffix in (".h5", ".json"))
        return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}

    return of


@pytest.fixture(scope="session")
def stacked():
    """One array of all of a folder's shards, read with h5py alone."""

    def read(folder, name):
        parts = []
        for path in sorted(folder.glob("shard-*.h5")):
            with h5py.File(path) as h5:
                parts.append(h5[name][()])
        return np.concatenate(parts)

    return read
