"""How far each node's disturbance may spread. All of this runs on the host, on sparse arrays."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from .._systems.arguments import as_count
from .pattern import Pattern

# A local problem takes time as the cube of its size: some seconds for each node at this one.
MAX_NEIGHBOURHOOD = 1_000
MAX_TAPS = 1_000
# A sparse product is taken in blocks of about this many terms, and each is checked before the next.
_BLOCK_TERMS = 20_000_000
# So that a speed such as 1/3, which a float cannot hold, means what it says.
_SPEED_ROUNDING = 1e-9

Sparse = Any


class Locality(NamedTuple):
    radius: int
    input_radius: int
    speed: float

    @property
    def reach(self) -> int:
        return max(self.radius, self.input_radius)

    @property
    def taps(self) -> int:
        """After this many, the masks stop growing."""
        return int(self.delay(self.reach))

    def delay(self, hops: Any) -> Any:
        """The samples that news takes over that many hops."""
        return np.ceil(hops / self.speed * (1 - _SPEED_ROUNDING)).astype(np.int32)

    def __str__(self) -> str:
        return f"radius {self.radius}, input radius {self.input_radius}, speed {self.speed:g}"


def as_locality(radius: Any, input_radius: Any, speed: Any) -> Locality:
    radius = as_count(radius, "radius", 0, 10**9)
    if input_radius is None:
        input_radius = radius + 1
    input_radius = as_count(input_radius, "input_radius", 0, 10**9 + 1)
    if not isinstance(speed, numbers.Real):
        raise TypeError(f"speed is {speed!r}. Pass a Python number; it cannot be traced.")
    locality = Locality(radius, input_radius, float(speed))
    if not locality.speed > 0:
        raise ValueError(f"speed is {speed}. Pass the hops per sample: above 0, or math.inf.")
    if locality.reach > MAX_TAPS * locality.speed:
        raise ValueError(
            f"at speed {speed:g}, {locality.reach} hops take past the size limit of {MAX_TAPS:,} "
            "samples. Use more speed or a smaller radius."
        )
    return locality


class Lists(NamedTuple):
    """For each node a list of items, by their hops from it and then by their numbers."""

    starts: Int[np.ndarray, " nodes_and_one"]
    items: Int[np.ndarray, " entries"]
    hops: Int[np.ndarray, " entries"]

    def sizes(self) -> Int[np.ndarray, " nodes"]:
        return np.diff(self.starts)

    def of(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """Its items and their hops."""
        own = slice(self.starts[node], self.starts[node + 1])
        return self.items[own], self.hops[own]

    def holders_of(self, item: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that list it and its hops from each, nearest first."""
        places = np.flatnonzero(self.items == item)
        places = places[np.argsort(self.hops[places], kind="stable")]
        return np.searchsorted(self.starts, places, "right") - 1, self.hops[places]


class Neighbourhoods(NamedTuple):
    own: Lists
    states: Lists
    inputs: Lists
    # The other states that those enter, where a response must be zero.
    boundary: Lists
    # The nodes that may hear of the disturbance.
    listeners: Lists


@functools.lru_cache(2)
def neighbourhoods(pattern: Pattern, locality: Locality) -> Neighbourhoods:
    n, members, drives = pattern.states, pattern.members(), pattern.drives()
    enters, actuators = members @ drives[:n] @ members.T, members @ drives[n:].T
    within = frontier = scipy.sparse.eye_array(pattern.node_count, dtype=bool, format="csr")
    rings = [frontier]
    while len(rings) <= locality.reach and frontier.nnz:
        frontier = _product(frontier, enters, "nodes") > within
        within = _checked(within + frontier, "nodes")
        rings.append(frontier)
    states = _spread(rings[: locality.radius + 1], members, "states")
    inputs = _spread(rings[: locality.input_radius + 1], actuators, "inputs")
    inside = sum(states[1:], states[0])
    moving = scipy.sparse.hstack([inside, sum(inputs[1:], inputs[0])], format="csr")
    boundary = _product(moving, drives, "states") > inside
    return Neighbourhoods(*map(_lists, ([members], states, inputs, [boundary], rings)))


def _spread(rings: list[Sparse], holdings: Sparse, kind: str) -> list[Sparse]:
    """What the nodes of each ring hold, and no nearer ring does."""
    seen = _product(rings[0], holdings, kind)
    result = [seen]
    for ring in rings[1:]:
        result.append(_product(ring, holdings, kind) > seen)
        seen = _checked(seen + result[-1], kind)
    return result


def _product(left: Sparse, right: Sparse, kind: str) -> Sparse:
    """left @ right, unless a row of it is too long. Near a hub, that would fill the memory."""
    right = right.tocsr()
    terms = np.cumsum(left @ np.diff(right.indptr).astype(np.int64))
    count = math.ceil(terms[-1] / _BLOCK_TERMS)
    edges = np.unique([0, *np.searchsorted(terms, np.arange(1, count) * _BLOCK_TERMS), len(terms)])
    pairs = zip(edges[:-1], edges[1:], strict=True)
    blocks = [_checked(left[first:end] @ right, kind, first) for first, end in pairs]
    return scipy.sparse.vstack(blocks, format="csr")


def _checked(reached: Sparse, kind: str, first_node: int = 0) -> Sparse:
    sizes = np.diff(reached.indptr)
    if sizes.max() > MAX_NEIGHBOURHOOD:
        raise ValueError(
            f"radius: the neighbourhood of node {first_node + sizes.argmax()} has at least "
            f"{sizes.max():,} {kind}, past the size limit of {MAX_NEIGHBOURHOOD:,}. Use a smaller "
            "radius or input_radius, or drop weak links from A."
        )
    return reached


def _lists(rings: list[Sparse]) -> Lists:
    rings = [ring.sorted_indices() for ring in rings]
    starts = np.stack([ring.indptr for ring in rings], dtype=np.int64).sum(axis=0)
    items, hops = np.empty((2, starts[-1]), np.int32)
    next_free = starts[:-1].copy()
    for hop, ring in enumerate(rings):
        sizes = np.diff(ring.indptr)
        places = np.repeat(next_free - ring.indptr[:-1], sizes) + np.arange(ring.nnz)
        items[places], hops[places] = ring.indices, hop
        next_free += sizes
    return Lists(starts, items, hops)
