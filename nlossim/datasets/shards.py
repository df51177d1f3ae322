"""Shards are made and compressed wherever the work runs, and written by the program that asked."""

import hashlib
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from nlossim._support import progress
from nlossim._support.hdf5_access import open_bytes
from nlossim._support.threads import in_threads
from nlossim.data import hdf5
from nlossim.datasets.hidden import OBJECT_FILES, OBJECTS, OBJECTS_BYTES, SURFACE, TARGETS, Row
from nlossim.datasets.manifest import Shard, shard_name
from nlossim.datasets.plan import Plan
from nlossim.datasets.rows import IMAGES, IN_BINS
from nlossim.datasets.samples import Patterns, make_batches

KIND, VARY_FILES = "shard", "vary_files"
_UNITS = {
    "depth": "m",
    **dict.fromkeys(("counts", "histograms"), "detections"),
    "exposure": "electrons per unit of radiance",
    **dict.fromkeys(("pulses", "live_pulses", "background_pulses"), "pulses"),
}
_LIGHT = ("flux", "background", "transient", "bin_background")
_LEVEL = 1


@dataclass(frozen=True)
class Order:
    """The samples of one shard, with their patterns if those are a user's images or meshes."""

    plan: Plan
    samples: range
    patterns: Patterns


@dataclass(frozen=True)
class Packed:
    """A shard's contents: compressed images, an array for each number, and the objects' files."""

    start: int
    chunks: list[dict[str, bytes]]
    numbers: dict[str, NDArray[Any]]
    files: Row


def _compress(row: Row) -> dict[str, bytes]:
    """What HDF5's shuffle and gzip filters would give, but outside its global lock."""
    chunks = {}
    for name in row.keys() & IMAGES:
        values = np.ascontiguousarray(row[name], IMAGES[name])
        planes = values.view(np.uint8).reshape(-1, values.itemsize).T
        # Noisy bytes have no repeats worth a search, and flat ones need only runs.
        deflate = zlib.compressobj(_LEVEL, strategy=zlib.Z_RLE)
        chunks[name] = deflate.compress(planes.tobytes()) + deflate.flush()
    return chunks


def pack(order: Order) -> Packed:
    chunks: list[dict[str, bytes]] = []
    numbers: list[Row] = []
    files: Row = {}
    with progress.task(f"Samples {order.samples[0]:,} to {order.samples[-1]:,}") as report:
        for rows in make_batches(order.plan, order.samples, order.patterns):
            chunks += in_threads(_compress, rows)
            for row in rows:
                files |= {k: v for k, v in row.items() if k.startswith(OBJECT_FILES)}
                numbers.append({k: v for k, v in row.items() if k not in IMAGES and k not in files})
            report(len(chunks) / len(order.samples))
    stacked = {name: np.stack([row[name] for row in numbers]) for name in numbers[0]}
    return Packed(order.samples.start, chunks, stacked, files)


def checksum(path: Path) -> str:
    with open_bytes(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_shard(folder: Path, number: int, plan: Plan, packed: Packed) -> Shard:
    path = folder / shard_name(number)
    with hdf5.create(path, kind=KIND, scene=plan.scene, seed=plan.seed) as h5:
        h5.attrs.update(recipe=plan.fingerprint, start=packed.start)
        for name in IMAGES:
            if any(name in chunks for chunks in packed.chunks):
                _write_images(h5, name, plan, [row.get(name) for row in packed.chunks])
        for name, values in packed.numbers.items():
            hdf5.write_dataset(h5, name, values, units=_UNITS.get(name, ""))
        for name, values in packed.files.items():
            h5.create_dataset(name, data=values, compression="gzip", compression_opts=_LEVEL)
        for position, (name, content) in enumerate(plan.variation.files.items()):
            hdf5.write_dataset(h5, f"{VARY_FILES}/{position}", np.frombuffer(content, np.uint8))
            h5[f"{VARY_FILES}/{position}"].attrs["name"] = name
    return Shard(
        file=path.name,
        start=packed.start,
        count=len(packed.chunks),
        bytes=path.stat().st_size,
        sha256=checksum(path),
        redraws=int(packed.numbers["redraws"].sum()),
        flux_error=float(packed.numbers["flux_error"].max()),
        error_over_shot_noise=float(packed.numbers["error_over_shot_noise"].max()),
    )


def _write_images(h5: h5py.File, name: str, plan: Plan, chunks: list[bytes | None]) -> None:
    filters = {"compression": "gzip", "compression_opts": _LEVEL, "shuffle": True}
    acquisition = plan.scene.acquisition
    one = {
        **dict.fromkeys((*TARGETS, *SURFACE), plan.pattern_shape),
        **dict.fromkeys(IN_BINS, acquisition.data_shape),
        "normals": (*plan.pattern_shape, 3),
        OBJECTS: (OBJECTS_BYTES,),
    }.get(name, acquisition.shape)
    stack = h5.create_dataset(name, (len(chunks), *one), IMAGES[name], chunks=(1, *one), **filters)
    if units := acquisition.unit if name in _LIGHT else _UNITS.get(name):
        stack.attrs["units"] = units
    for position, chunk in enumerate(chunks):
        if chunk is not None:
            stack.id.write_direct_chunk((position,) + (0,) * len(one), chunk)
