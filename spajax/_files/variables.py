"""The variables of a model's file, taken as people save them."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

from .._systems.arguments import as_numbers
from .conventions import names_a_model
from .matlab import read_mat
from .npz import read_npz
from .text import read_text

MAX_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 32 * 2**20
# Two values are the same if one may be the other, stored in single precision.
SAME = 1e-6

Note = Callable[[str], None]


def read_variables(path: Path, names: Sequence[str]) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the name.")
    if suffix not in (".mat", ".npz", ".json", ".toml"):
        raise ValueError(f"{path} has an unknown type. Name it .mat, .npz, .json or .toml.")
    limit, size = MAX_BYTES if suffix in (".mat", ".npz") else MAX_TEXT_BYTES, path.stat().st_size
    if size > limit:
        raise ValueError(
            f"{path} is past the limit of {limit >> 20} MiB. Save the plant alone, as .npz."
        )
    if size == 0:
        raise ValueError(f"{path} is empty. Save the plant again.")
    if suffix == ".mat":
        return read_mat(path, limit)
    if suffix == ".npz":
        wanted = set(map(folded, names))
        arrays = read_npz(path, limit, lambda name: folded(name) in wanted)
        # Without the usual names, any array may be the model's.
        is_plain = names_a_model(wanted.intersection(map(folded, arrays)))
        return arrays if is_plain else read_npz(path, limit)
    return read_text(path, suffix[1:].upper())


def folded(name: str) -> str:
    """What all spellings of a name share, as in InputDelay and input_delay."""
    return re.sub(r"[\s_-]", "", name).lower()


def as_plain_numbers(value: Any, name: str) -> np.ndarray:
    """In float64 whatever JAX's precision, which would change a sample time."""
    try:
        with jax.enable_x64(True):
            return as_numbers(value, name)
    except TypeError:
        raise ValueError(
            f"{name} holds text, empty entries or cells. Write plain numbers, without quotes."
        ) from None


def checked_sparse(value: Any, name: str) -> Any:
    """SciPy trusts the indices, and reads out of bounds if they are damaged."""
    try:
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"{name} is a damaged sparse matrix ({error}). Save it again.") from None
    return value


def agree(first: Any, second: Any) -> bool:
    """Whether two arrays, dense or sparse, hold the same. A row may be a column, and 0 any size."""
    first, second = _as_table(first), _as_table(second)
    if first.shape != second.shape:
        return not (first.count_nonzero() or second.count_nonzero())
    return not ((abs(first - second) - SAME * abs(first)).data > 0).any()


def _as_table(array: Any) -> Any:
    is_matrix = array.ndim == 2 and 1 not in array.shape
    return scipy.sparse.csr_array(array if is_matrix else array.reshape((1, -1)), dtype=float)
