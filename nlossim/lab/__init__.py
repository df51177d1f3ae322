"""A lab's own files as a capture."""

from nlossim.lab.captures import read_capture
from nlossim.lab.order import ScanOrder

__all__ = ["ScanOrder", "read_capture"]
