"""Reads the arrays of an .npz file without trusting it."""

import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def read_npz(
    path: Path, max_bytes: int, wanted: Callable[[str], bool] = lambda name: True
) -> dict[str, np.ndarray | None]:
    """Arrays that are not wanted are None. Sizes are checked before anything is allocated."""
    arrays: dict[str, np.ndarray | None] = {}
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                for member in archive.namelist():
                    name = member.removesuffix(".npy")
                    arrays[name] = None
                    if member.endswith(".npy") and wanted(name):
                        arrays[name] = array = _read_member(archive, member, max_bytes)
                        max_bytes -= array.nbytes
        except _Refused as refusal:
            raise ValueError(f"{path}: {refusal}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated, damaged or not an .npz file ({error}). Save it again."
            ) from None
    return arrays


class _Refused(Exception):
    pass


def _read_member(archive: zipfile.ZipFile, member: str, max_bytes: int) -> np.ndarray:
    name = member.removesuffix(".npy")
    with archive.open(member) as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise _Refused(
            f"{name} is a pickled object, which is not safe to load. Save plain arrays, as in "
            "np.savez(path, A=A, B=B); use .toarray() on sparse matrices, or for a network "
            "scipy.sparse.save_npz(path, scipy.sparse.hstack([A, B]))."
        )
    if math.prod(shape) * dtype.itemsize > max_bytes:
        raise _Refused(f"{name} has shape {shape}, past the size limit. Reduce the model.")
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)
