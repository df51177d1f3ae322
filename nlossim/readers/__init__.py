"""Users' files as arrays and text. Sizes are checked first, and nothing is unpickled."""

from nlossim.readers.arrays import (
    list_variables,
    read_array,
    read_image,
    read_matrix,
    split_variable,
)
from nlossim.readers.ptu import RasterScan, read_ptu
from nlossim.readers.resampling import resample
from nlossim.readers.text import decode_text, read_text

__all__ = [
    "RasterScan",
    "decode_text",
    "list_variables",
    "read_array",
    "read_image",
    "read_matrix",
    "read_ptu",
    "read_text",
    "resample",
    "split_variable",
]
