"""The `Network` class."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._systems.arguments import as_numbers, as_sample_time, on_device
from .._tracing.known import is_concrete
from .._tracing.settings import with_entry_points
from .._tracing.unstable import sparse_matrix
from .pattern import Pattern, entries_of

# Indices have 32 bits, with room for one that marks padding.
MAX_SIGNALS = 100_000_000
# Results have an entry for each label up to the largest, so few may go unused.
_SPARE_LABELS = 1_000_000


@with_entry_points
class Network(eqx.Module):
    """x⁺ = Ax + Bu + w with sparse A and B, and the cost Σ Q·x² + Σ R·u².

    A pytree whose leaves are the values. The pattern of the entries that are not zero is static.

    Args:
        A, B: Sparse matrices of SciPy or JAX, or dense arrays.
        Q, R: The weight of each state and of each input, or one for all.
        noise: The variance of each state's disturbance, or one for all.
        nodes: The node of each state, counted from 0. By default each state is a node.
        dt: The sample time.

    Example:
        >>> spajax.Network(np.eye(4) + np.eye(4, k=1), np.eye(4, 2), nodes=[0, 0, 1, 1])
        Network(2 nodes, 4 states, 2 inputs, dt 1)
    """

    A_values: Float[Array, " entries_of_A"]
    B_values: Float[Array, " entries_of_B"]
    Q: Float[Array, " n"]
    R: Float[Array, " p"]
    noise: Float[Array, " n"]
    _pattern: Pattern = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any = 1.0,
        R: Any = 1.0,
        *,
        noise: Any = 1.0,
        nodes: Any = None,
        dt: float = 1.0,
    ) -> None:
        A, B = entries_of(A, "A"), entries_of(B, "B")
        _check_shapes(A.shape, B.shape)
        n, p = B.shape
        self.A_values, self.B_values = on_device(A.values), on_device(B.values)
        self.Q, self.R = _as_diagonal(Q, "Q", n, "state"), _as_diagonal(R, "R", p, "input")
        self.noise = _as_diagonal(noise, "noise", n, "state")
        starts = np.searchsorted(np.append(A.columns, n + B.columns), np.arange(n + p + 1))
        self._pattern = Pattern(starts, np.append(A.rows, B.rows), _as_nodes(nodes, n))
        self.dt = as_sample_time(dt)

    @property
    def A(self) -> Any:
        """A sparse `BCOO` matrix, whose `data` is `A_values`."""
        return self._matrix(self.A_values, 0, self._pattern.states)

    @property
    def B(self) -> Any:
        """Its `data` is `B_values`."""
        return self._matrix(self.B_values, self._pattern.states, self._pattern.inputs)

    @property
    def nodes(self) -> np.ndarray:
        return self._pattern.nodes.copy()

    def _matrix(self, values: Array, first: int, width: int) -> Any:
        pattern = self._pattern
        own = slice(pattern.starts[first], pattern.starts[first + width])
        indices = np.column_stack([pattern.rows[own], pattern.columns()[own] - first])
        return sparse_matrix(values, on_device(indices), (pattern.states, width))

    def _sizes(self) -> str:
        pattern, nodes = self._pattern, self._pattern.nodes_in_use()
        return f"{nodes:,} nodes, {pattern.states:,} states, {pattern.inputs:,} inputs"

    def __repr__(self) -> str:
        return f"Network({self._sizes()}, dt {self.dt:g})"


def _check_shapes(A: tuple[int, ...], B: tuple[int, ...]) -> None:
    if A[0] != A[1] or not A[0]:
        raise ValueError(f"A has shape {A}. It must be square, with a row and a column per state.")
    if B[0] != A[0] or not B[1]:
        raise ValueError(
            f"B has shape {B}. It needs a row for each of {A[0]} states, and a column per input."
        )
    if max(B) > MAX_SIGNALS:
        raise ValueError(f"B has shape {B}, past the size limit of {MAX_SIGNALS:,} a side.")


def _as_diagonal(value: Any, name: str, size: int, kind: str) -> Array:
    array = value if hasattr(value, "shape") else as_numbers(value, name)
    if array.shape not in ((), (size,)):
        remedy = f"Pass its diagonal, {name}.diagonal()." if array.shape == (size, size) else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but must be one number or a vector with an entry "
            f"for each of the {size} {kind}s. {remedy}".rstrip()
        )
    array = as_numbers(array, name)
    if is_concrete(array) and (array < 0).any():
        place = f" at [{np.argmax(array < 0)}]" if array.ndim else ""
        raise ValueError(f"{name} is negative{place}. Pass values of zero or more.")
    return on_device(array * np.ones(size, array.dtype))


def _as_nodes(nodes: Any, states: int) -> np.ndarray:
    if nodes is None:
        return np.arange(states)
    if not is_concrete(nodes):
        raise TypeError("nodes is traced, and it must be static. Pass a NumPy array.")
    labels = np.asarray(nodes)
    if labels.shape != (states,):
        raise ValueError(
            f"nodes has shape {labels.shape}. It needs the node of each of the {states} states."
        )
    limit = states + _SPARE_LABELS
    if labels.dtype.kind not in "iuf" or not np.all(
        (labels >= 0) & (labels < limit) & (labels == np.round(labels))
    ):
        raise ValueError(
            f"nodes must hold whole numbers from 0 to below {limit:,}. "
            "np.unique(nodes, return_inverse=True)[1] numbers any labels so."
        )
    return labels.astype(int)
