"""Networks from files."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._networks.network import Network
from .variables import (
    TIMES,
    Note,
    as_plain_numbers,
    match,
    note_ignored,
    read_variables,
    require_dynamics,
    take_sample_time,
)

SAMPLING = (
    "A hold would link all nodes, so save a sparse discrete model, such as I + dt*A and dt*B."
)

_VECTORS = ("Q", "R", "noise", "nodes")
# As scipy.sparse.save_npz names them.
_PARTS = ("data", "indices", "indptr", "row", "col", "coords", "offsets", "shape", "format")
_COMPRESSED = {kind: getattr(scipy.sparse, kind + "_array") for kind in ("csr", "csc", "bsr")}
_PREFIXES = ("A_", "B_", "")
_NAMES = ("A", "B", *_VECTORS, *TIMES, *(prefix + part for prefix in _PREFIXES for part in _PARTS))


def read_network(path: Path, note: Note) -> Network:
    """`note` hears of all that is ignored or assumed."""
    variables = read_variables(path, _NAMES)
    variables.pop("_is_array", None)
    try:
        fields, ignored = match(variables, _NAMES)
        for name in ("A", "B"):
            if name not in fields and name + "_data" in fields:
                fields[name] = _from_parts(fields, name + "_", note)
        if "A" not in fields and "B" not in fields and "data" in fields:
            fields |= _split(_from_parts(fields, "", note))
            note(f"{path}: taking its one matrix as [A B]")
        unused = [name for name in fields if name not in ("A", "B", *_VECTORS, *TIMES)]
        note_ignored(path, ignored + unused, note)
        arrays = {name: _as_matrix(v, name) for name, v in fields.items() if name not in unused}
        arrays = {name: array for name, array in arrays.items() if 0 not in array.shape}
        require_dynamics(arrays)
        dt = take_sample_time(arrays)
        if dt == 0:
            raise ValueError(f"the sample time is 0, so the network is continuous. {SAMPLING}")
        if dt is None:
            note(f"{path}: no dt or Ts, so the network is taken as discrete with dt = 1")
        A, B = arrays.pop("A"), arrays.pop("B")
        if B.shape == (1, *A.shape[:1]):
            B = B.T
        vectors = {name: _as_vector(array, name) for name, array in arrays.items()}
        return Network(A, B, **vectors, dt=dt or 1.0)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _from_parts(fields: dict[str, Any], prefix: str, note: Note) -> Any:
    """Removes a sparse matrix's arrays from `fields`."""
    parts = {k: np.asarray(fields.pop(prefix + k)) for k in _PARTS if prefix + k in fields}
    try:
        data, shape = parts["data"], tuple(parts["shape"].ravel().astype(int))
        if "offsets" in parts:
            return scipy.sparse.dia_array((data, parts["offsets"]), shape)
        if "indptr" not in parts:
            places = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
            return scipy.sparse.coo_array((data.ravel(), tuple(map(np.ravel, places))), shape)
        if "format" not in parts:
            note(f'no {prefix}format, so it is taken as "csr". By columns, it must be "csc"')
        kind = np.asarray(parts.get("format", "csr"), str).item()
        indices = parts["indices"].ravel(), parts["indptr"].ravel()
        return _COMPRESSED[kind]((data if kind == "bsr" else data.ravel(), *indices), shape)
    except (KeyError, ValueError, TypeError) as error:
        cause = f"found no {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{prefix}data does not make a sparse matrix ({cause}). Save {prefix}shape, and "
            f"{prefix}row and {prefix}col, or {prefix}indices, {prefix}indptr and {prefix}format."
        ) from None


def _split(both: Any) -> dict[str, Any]:
    both, n = _as_matrix(both, "the matrix"), both.shape[0]
    if both.shape[1] <= n:
        raise ValueError(
            "B is missing. Save both with scipy.sparse.save_npz(path, scipy.sparse.hstack([A, B]))."
        )
    both = both.tocsc()
    return {"A": both[:, :n], "B": both[:, n:]}


def _as_matrix(value: Any, name: str) -> Any:
    if not scipy.sparse.issparse(value):
        return as_plain_numbers(value, name)
    try:
        # SciPy trusts the indices, and reads out of bounds if they are damaged.
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"{name} is a damaged sparse matrix ({error}). Save it again.") from None
    return value


def _as_vector(array: Any, name: str) -> np.ndarray:
    """From a row, a column or a diagonal matrix. One number stands for all."""
    if array.ndim == 2 and array.shape[0] == array.shape[1]:
        matrix = scipy.sparse.coo_array(array)
        if np.any((matrix.row != matrix.col) & (matrix.data != 0)):
            raise ValueError(
                f"{name} is not diagonal. A network's cost has a weight for each signal."
            )
        array = matrix.diagonal()
    elif scipy.sparse.issparse(array) and 1 in array.shape:
        array = array.toarray()
    return array.squeeze() if isinstance(array, np.ndarray) else array
