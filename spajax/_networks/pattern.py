"""Where the entries of a network's matrices are."""

import hashlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Int

from .._systems.arguments import as_numbers
from .._tracing.known import is_concrete


class Static:
    """Arrays that stay on the host, as a static part of a pytree. They must never change."""

    def __init__(self, *content: Any) -> None:
        digest = hashlib.sha256()
        for part in content:
            is_array = isinstance(part, np.ndarray)
            digest.update(repr(part.shape if is_array else part).encode())
            digest.update(np.ascontiguousarray(part).data if is_array else b"")
        self._digest = digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._digest})"


class Pattern(Static):
    """The entries of [A B], column by column, and the node of each state."""

    def __init__(
        self,
        starts: Int[np.ndarray, " columns_and_one"],
        rows: Int[np.ndarray, " entries"],
        nodes: Int[np.ndarray, " n"],
    ) -> None:
        self.starts, self.rows, self.nodes = (a.astype(np.int32) for a in (starts, rows, nodes))
        self.states, self.inputs = len(nodes), len(starts) - 1 - len(nodes)
        self.node_count = int(nodes.max()) + 1
        super().__init__(self.starts, self.rows, self.nodes)

    def columns(self) -> Int[np.ndarray, " entries"]:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    def nodes_in_use(self) -> int:
        return int(np.count_nonzero(np.bincount(self.nodes)))

    def nodes_of_input(self, index: int) -> Int[np.ndarray, " entries"]:
        first, end = self.starts[self.states + index :][:2]
        return self.nodes[self.rows[first:end]]

    def drives(self) -> scipy.sparse.csr_array:
        """For each state and then each input, the states that it enters."""
        shape = (self.states + self.inputs, self.states)
        return scipy.sparse.csr_array(
            (np.ones(len(self.rows), bool), self.rows, self.starts), shape
        )

    def members(self) -> scipy.sparse.csr_array:
        """For each node, its states."""
        places = (self.nodes, np.arange(self.states, dtype=np.int32))
        shape = (self.node_count, self.states)
        return scipy.sparse.csr_array((np.ones(self.states, bool), places), shape)


class Entries(NamedTuple):
    shape: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    # These alone may be traced.
    values: Any


def entries_of(matrix: Any, name: str) -> Entries:
    """Column by column, with duplicates summed and known zeros dropped. A vector is a column."""
    shape, places, values = _stored(matrix, name)
    if len(shape) == 1:
        shape, places = (*shape, 1), (*places, np.zeros_like(places[0]))
    if len(shape) != 2:
        raise ValueError(f"{name} has shape {shape}. Pass one matrix; batch with jax.vmap.")
    values = as_numbers(values, name, finite=False)
    keys = places[1].astype(np.int64) * shape[0] + places[0]
    keys, merged = np.unique(keys, return_inverse=True)
    if is_concrete(values):
        values = np.bincount(merged, values, len(keys)).astype(values.dtype)
        keys, values = keys[values != 0], values[values != 0]
    else:
        values = jnp.zeros(len(keys)).at[merged].add(values)
    columns, rows = np.divmod(keys, max(shape[0], 1))
    if is_concrete(values) and (bad := np.flatnonzero(~np.isfinite(np.asarray(values)))).size:
        raise ValueError(
            f"{name} holds NaN or infinity at [{rows[bad[0]]}, {columns[bad[0]]}]. "
            "Every entry must be finite."
        )
    return Entries(shape, rows, columns, values)


def _stored(matrix: Any, name: str) -> tuple[tuple[int, ...], tuple[np.ndarray, ...], Any]:
    """The shape, an array of indices for each axis, and the values."""
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
        return matrix.shape, matrix.coords, matrix.data
    if type(matrix).__module__.startswith("jax.experimental.sparse"):
        return _stored_in_jax(matrix, name)
    if is_concrete(matrix):
        # An array is not converted whole, since it may be large.
        numeric = getattr(getattr(matrix, "dtype", None), "kind", "O") in "biufc"
        matrix = known = np.atleast_1d(np.asarray(matrix) if numeric else as_numbers(matrix, name))
    else:
        matrix = jnp.atleast_1d(jnp.asarray(matrix))
        known = _known(matrix, name)
    places = np.nonzero(known)
    return known.shape, places, matrix[places]


def _stored_in_jax(matrix: Any, name: str) -> tuple[tuple[int, ...], tuple[np.ndarray, ...], Any]:
    kind = type(matrix).__name__
    if kind not in ("BCOO", "BCSR") or matrix.n_batch or matrix.n_dense:
        raise TypeError(
            f"{name} is a {kind} of another layout. Pass a BCOO or BCSR with two sparse axes."
        )
    indices = _known(matrix.indices, name)
    if kind == "BCSR":
        rows = np.searchsorted(_known(matrix.indptr, name), np.arange(len(indices)), "right") - 1
        indices = np.column_stack([rows, indices])
    # JAX pads with indices that are out of bounds.
    kept = np.flatnonzero((indices < np.array(matrix.shape)).all(axis=1))
    values = np.asarray(matrix.data) if is_concrete(matrix.data) else matrix.data
    return matrix.shape, tuple(indices[kept].T), values[kept]


def _known(array: Any, name: str) -> np.ndarray:
    """Under grad alone, a traced array still has its values."""
    known = array if is_concrete(array) else array.to_concrete_value()
    if known is None:
        raise TypeError(
            f"the pattern of {name} is traced, and it must be static. Build the Network outside "
            "jit and vmap and pass it in, or make the indices of a BCOO outside, as a JAX array."
        )
    return np.asarray(known)
