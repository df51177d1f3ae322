import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of reference scenes and their independently computed answers."""
    return ROOT / "tests" / "data"


@pytest.fixture(scope="session")
def outside():
    """Find a third-party file that may not be redistributed; skip the test without it."""
    folder = Path(os.environ.get("NLOSSIM_OUTSIDE", ROOT.parent / "shared" / "outside"))

    def find(name):
        if not (folder / name).is_file():
            pytest.skip(f"{name} is not in the folder named by NLOSSIM_OUTSIDE")
        return folder / name

    return find
