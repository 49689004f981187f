"""Variables to and from MATLAB files."""

import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabObject, MatlabOpaque, mat_struct

from .._design.result import Design
from .._systems.realization import matrices_of
from .conventions import affixes, unpacked
from .options import OUTPUT_FEEDBACK
from .writing import replacing

# With no list of names, which would leave out the file's other matrices.
_RESAVE = "save('plant.mat', '-v7')"
_UNPACK = (
    "sys = ss(sys); [A, B, C, D, Ts] = ssdata(sys); InputDelay = sys.InputDelay; "
    "OutputDelay = sys.OutputDelay; InternalDelay = sys.InternalDelay; save('plant.mat', 'A', 'B', "
    "'C', 'D', 'Ts', 'InputDelay', 'OutputDelay', 'InternalDelay', '-v7')"
)
# A header ends with the version, and two letters that show the byte order.
_V5, _V7_3 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")
_COMPRESSED = 15


def read_mat(path: Path, max_bytes: int) -> dict[str, Any]:
    """The file's variables, with structs as dictionaries."""
    with open(path, "rb") as file:
        header = file.read(128)
    version = header[124:]
    if version in _V7_3 or (version not in _V5 and header.startswith((b"MATLAB 7.3", b"\x89HDF"))):
        raise ValueError(f"{path} is a v7.3 (HDF5) file. Load it, and save it with {_RESAVE}")
    if header.startswith(b"# Created by Octave"):
        raise ValueError(f"{path} is an Octave text file. Load it, and save it with {_RESAVE}")
    try:
        oversized = _unpacked_size(path, header) > max_bytes
        with warnings.catch_warnings(action="ignore"):
            options = {"struct_as_record": False, "appendmat": False}
            raw = {} if oversized else scipy.io.loadmat(path, **options)
    except Exception as error:  # SciPy raises many types on a damaged file.
        raise ValueError(
            f"{path} is truncated, damaged or not a MATLAB file ({error}). Save it with {_RESAVE}"
        ) from None
    if oversized:
        raise ValueError(
            f"{path} unpacks to over {max_bytes >> 20} MiB. Clear all but the plant's "
            f"variables, and save them with {_RESAVE}"
        )
    variables = {name: _plain(value) for name, value in raw.items() if not name.startswith("__")}
    found = list(_leaves(variables))
    has_matrices = any(name in ("A", "Ad") for name, _ in found) or {"a", "b"} <= dict(found).keys()
    has_matrices |= any(np.size(variables[name]) > 1 for name in affixes(variables))
    has_matrices |= any(map(unpacked, variables.values()))
    if not has_matrices and any(isinstance(v, MatlabOpaque | MatlabObject) for _, v in found):
        raise ValueError(
            f"{path} holds a MATLAB object such as ss, which only MATLAB can read. Run {_UNPACK}. "
            f"Its C is the measurement, so read that file with {OUTPUT_FEEDBACK}."
        )
    return variables


def _leaves(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        yield from _leaves(value) if isinstance(value, dict) else [(name, value)]


def _plain(value: Any) -> Any:
    if type(value) is np.ndarray and value.size == 1 and isinstance(value.item(), mat_struct):
        fields = vars(value.item())
        return {name: _plain(field) for name, field in fields.items() if name != "_fieldnames"}
    return value


def _unpacked_size(path: Path, header: bytes) -> int:
    """Each compressed variable states its size in its first bytes."""
    if header[126:128] not in (b"IM", b"MI"):
        return path.stat().st_size
    tag, total = struct.Struct("<II" if header[126:128] == b"IM" else ">II"), 0
    with open(path, "rb") as file:
        file.seek(128)
        while len(start := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(start)
            end = file.tell() + size
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
            total += size
            file.seek(end)
    return total


def write_mat(design: Design, path: str | os.PathLike[str]) -> None:
    """The controller, ready for ss(A, B, C, D, Ts)."""
    with replacing(path) as file:
        scipy.io.savemat(file, matrices_of(design.controller)._asdict() | {"Ts": design.plant.dt})
