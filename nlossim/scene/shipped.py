"""The scenes and patterns that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the folder inside the package; a checkout holds it beside.
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent / "scenes"


def shipped_scenes() -> dict[str, Path]:
    """The file of each shipped scene, by name."""
    return dict(sorted((path.stem, path) for path in SHIPPED.glob("*.toml")))


def shipped_patterns() -> dict[str, Path]:
    """The file of each built-in pattern, by name."""
    return dict(sorted((path.stem, path) for path in (SHIPPED / "patterns").iterdir()))
