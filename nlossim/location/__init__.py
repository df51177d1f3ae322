"""The position of an occluder of known shape, from the counts."""

from nlossim.location.result import Location, load_location
from nlossim.location.search import locate

__all__ = ["Location", "load_location", "locate"]
