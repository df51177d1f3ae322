"""Files that appear whole or not at all, and the HDF5 container of every data file."""

from nlossim.files.hdf5 import (
    FORMAT,
    create,
    kind_of,
    open_file,
    read_attribute,
    read_dataset,
    stored_scene,
    stored_seed,
    write_dataset,
)
from nlossim.files.output import atomic, check_folder, check_output, write_csv

__all__ = [
    "FORMAT",
    "atomic",
    "check_folder",
    "check_output",
    "create",
    "kind_of",
    "open_file",
    "read_attribute",
    "read_dataset",
    "stored_scene",
    "stored_seed",
    "write_csv",
    "write_dataset",
]
