"""Checks that every reader makes before it allocates."""

from pathlib import Path

from nlossim.errors import InputError


def check_file(path: str | Path, *, limit: int | None = None) -> Path:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    if limit is not None and path.stat().st_size > limit:
        raise InputError(f"{path}: is larger than the limit of {limit:,} bytes.")
    return path
