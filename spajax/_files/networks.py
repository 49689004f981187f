"""Networks from files."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._networks.network import Network
from . import equations
from .equations import has_two_pairs, refuse_delays, take_descriptor, take_pair
from .fields import Fields
from .names import DELAYS, INPUTS, TIMES, Variable
from .timing import assume_discrete, sign_of_continuous_time, take_sample_time
from .variables import Note, agree, checked_sparse, read_variables

SAMPLING = (
    "Networks are designed in discrete time only. A hold would link all nodes, so save a sparse "
    "discrete model, such as I + dt*A and dt*B."
)

_VECTORS = ("Q", "R", "noise", "nodes")
# As scipy.sparse.save_npz names them.
_PARTS = ("data", "indices", "indptr", "row", "col", "coords", "offsets", "shape", "format")
_COMPRESSED = {kind: getattr(scipy.sparse, kind + "_array") for kind in ("csr", "csc", "bsr")}
_IN_PARTS = ("A", "B", "Ad", "Bd", "E")
_PREFIXES = (*(name + "_" for name in _IN_PARTS), "")
# A plant's names for what a network has only as a weight for each signal.
_DENSE = {"noise": ("Bw", "B1", "Bwd"), "Q and R": ("Cz", "C1")}
_NAMES = (
    *equations.NAMES,
    *_VECTORS,
    *TIMES,
    *(name for names in _DENSE.values() for name in names),
    *(prefix + part for prefix in _PREFIXES for part in _PARTS),
)


def read_network(path: Path, note: Note) -> Network:
    """`note` hears of all that is ignored or assumed."""
    variables = read_variables(path, _NAMES)
    variables.pop("_is_array", None)
    try:
        fields = Fields(variables, _NAMES)
        _assemble(fields)
        network = _take_network(fields)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    for message in fields.notes():
        note(f"{path}: {message}")
    return network


def _take_network(fields: Fields) -> Network:
    dt, two_pairs = take_sample_time(fields), has_two_pairs(fields)
    if dt == 0:
        raise ValueError(f"the sample time is 0, so the network is continuous. {SAMPLING}")
    if two_pairs:
        fields.drop("A", *INPUTS)
    pair = take_pair(fields, ("A", "Ad"), (*INPUTS, "Bd"))
    A, B = (v.numbers() if v.shape else v.dense().reshape(1, 1) for v in pair)
    n = A.shape[0]
    if B.shape == (1, n):
        B = B.T
    if two_pairs:
        fields.assumed.append(f"{pair.label} are the network, and A is its continuous model")
    if (E := take_descriptor(fields, n)) and not agree(E.numbers(), scipy.sparse.eye_array(n)):
        if two_pairs:
            raise ValueError(
                f"{E.label} goes with the continuous A. Remove it, if {pair.label} allow for it."
            )
        A, B = _divided(E, A, B)
    refuse_delays(fields, DELAYS, "A network has no delays of its own: make them states of A.")
    _refuse_dense(fields, n)
    vectors = {name: _as_vector(v) for name in _VECTORS if (v := fields.take(name))}
    network = Network(A, B, **vectors, dt=dt or 1.0)
    if dt is None and (sign := sign_of_continuous_time(A)):
        raise ValueError(
            f"there is no dt or Ts, and {sign}. {SAMPLING} If it is discrete, add dt = 1 to the "
            "file."
        )
    if dt is None:
        assume_discrete(fields, SAMPLING)
    return network


def _divided(E: Variable, *matrices: Any) -> list[Any]:
    diagonal = np.atleast_1d(_as_vector(E, "Its inverse would link all nodes: lump it"))
    if not diagonal.all():
        raise ValueError(f"{E.label} is singular. Eliminate the algebraic equations first.")
    inverse = scipy.sparse.diags_array(1 / diagonal.astype(float))
    return [inverse @ matrix for matrix in matrices]


def _refuse_dense(fields: Fields, n: int) -> None:
    for own, names in _DENSE.items():
        given = fields.take(*names)
        if given and not (own == "noise" and agree(given.numbers(), scipy.sparse.eye_array(n))):
            raise ValueError(
                f"{given.label} is not for a network, which has a weight for each signal. Give "
                f"{own} in its place."
            )


def _assemble(fields: Fields) -> None:
    """Makes sparse matrices of their parts."""
    for name in _IN_PARTS:
        if not fields.peek(name) and fields.peek(name + "_data"):
            fields.add(name, _from_parts(fields, name + "_"))
    if not fields.peek("A", "B", "Ad") and fields.peek("data"):
        for name, matrix in _split(_from_parts(fields, "")).items():
            fields.add(name, matrix)
        fields.assumed.append("taking its one matrix as [A B]")


def _from_parts(fields: Fields, prefix: str) -> Any:
    parts = {k: np.asarray(part.value) for k in _PARTS if (part := fields.take(prefix + k))}
    try:
        data, shape = parts["data"], tuple(parts["shape"].ravel().astype(int))
        if "offsets" in parts:
            return scipy.sparse.dia_array((data, parts["offsets"]), shape)
        if "indptr" not in parts:
            places = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
            return scipy.sparse.coo_array((data.ravel(), tuple(map(np.ravel, places))), shape)
        if "format" not in parts:
            fields.assumed.append(
                f'no {prefix}format, so it is taken as "csr". By columns, it must be "csc"'
            )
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
    both, n = checked_sparse(both, "the matrix"), both.shape[0]
    if both.shape[1] <= n:
        raise ValueError(
            "B is missing. Save both with scipy.sparse.save_npz(path, scipy.sparse.hstack([A, B]))."
        )
    both = both.tocsc()
    return {"A": both[:, :n], "B": both[:, n:]}


def _as_vector(
    variable: Variable, why_diagonal: str = "A network's cost has a weight for each signal"
) -> np.ndarray:
    """From a row, a column or a diagonal matrix. One number stands for all."""
    array = variable.numbers()
    if array.ndim == 2 and array.shape[0] == array.shape[1]:
        matrix = scipy.sparse.coo_array(array)
        if np.any((matrix.row != matrix.col) & (matrix.data != 0)):
            raise ValueError(f"{variable.label} is not diagonal. {why_diagonal}.")
        array = matrix.diagonal()
    elif scipy.sparse.issparse(array) and 1 in array.shape:
        array = array.toarray()
    return array.squeeze() if isinstance(array, np.ndarray) else array
