import numpy as np
import pytest
from scipy import stats

from nlossim.scene import load_scene


@pytest.fixture(scope="session")
def room(data):
    return load_scene(data / "room.toml")


@pytest.fixture(scope="session")
def corner(room):
    """The scan and the hidden wall both touch the side wall and the floor."""
    return room.replace(
        {
            "scan.center": [-0.7, -0.5, 0],
            "scan.size": [0.2, 0.2],
            "scan.points": [3, 4],
            "hidden_wall.center": [-0.3, -0.225, 1],
            "hidden_wall.pixels": [3, 4],
        }
    )


@pytest.fixture(scope="session")
def agree():
    """Whether two estimates agree at every point; true ones fail once in a thousand.

    The limit is Šidák-corrected, for errors estimated from 16 replicates.
    """

    def check(first, first_error, second, second_error=0):
        scores = np.abs(first - second) / np.hypot(first_error, second_error)
        each = 1 - (1 - 1e-3) ** (1 / scores.size)
        return scores.max() < stats.t.isf(each / 2, 15)

    return check
