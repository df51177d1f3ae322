"""Move values between NumPy and Dr.Jit without compiling them into kernels."""

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from nlossim.arrays import Floats

# Dr.Jit's array types depend on the variant, which is chosen at run time.
Lanes = Any


def upload(values: Any) -> Lanes:
    flat = np.ascontiguousarray(values, dtype=np.float32).ravel()
    # An array of one element would become a constant, and so a new kernel.
    return mi.Float(flat if flat.size > 1 else np.resize(flat, 2))


def upload_indices(values: Any) -> Lanes:
    flat = np.ascontiguousarray(values, dtype=np.uint32).ravel()
    return mi.UInt32(flat if flat.size > 1 else np.resize(flat, 2))


def number(value: float) -> Lanes:
    return dr.opaque(mi.Float, float(value))


def whole(value: int) -> Lanes:
    return dr.opaque(mi.UInt32, int(value))


def vector(values: Any) -> Lanes:
    return mi.Vector3f(*(number(value) for value in values))


class Rows:
    """A table [n, columns] on the device, read a row at a time."""

    def __init__(self, table: Floats) -> None:
        # Rows of a multiple of four load as packets, several times faster than by gathers.
        self._width = -(-table.shape[1] // 4) * 4
        padded = np.zeros((len(table), self._width), np.float32)
        padded[:, : table.shape[1]] = table
        self._buffer = upload(padded)

    def __getitem__(self, index: Lanes) -> list[Lanes]:
        shape = (self._width, dr.width(index))
        return list(dr.gather(mi.ArrayXf, self._buffer, index, shape=shape))

    def vector(self, index: Lanes) -> Lanes:
        return mi.Vector3f(*self[index][:3])


def lanes(count: int) -> Lanes:
    return dr.arange(mi.UInt32, count)


def download(*columns: Lanes) -> Floats:
    """Evaluate arrays in one kernel, and return them as the rows of a table [columns, n]."""
    floats = [mi.Float(column) for column in columns]
    dr.eval(floats)
    return np.stack(np.broadcast_arrays(*(column.numpy() for column in floats)))


def quotient(numerator: Lanes, denominator: Lanes) -> Lanes:
    """The ratio where the denominator is positive, and zero elsewhere."""
    return dr.select(denominator > 0, numerator / denominator, 0)


class Random:
    """Uniform numbers, the same in all lanes that share a `stream`."""

    def __init__(self, rng: np.random.Generator, stream: Lanes) -> None:
        state, sequence = mi.sample_tea_32(whole(int(rng.integers(2**32))), stream)
        self._generator = mi.PCG32(dr.width(stream), mi.UInt64(state), mi.UInt64(sequence))

    def number(self) -> Lanes:
        return self._generator.next_float32()

    def pair(self, offset: tuple[Lanes, Lanes] = (0, 0)) -> Lanes:
        """A point of the unit square, moved by `offset` with wrap-around."""
        moved = mi.Point2f(self.number() + offset[0], self.number() + offset[1])
        return moved - dr.floor(moved)
