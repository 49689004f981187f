"""Nodes in groups of like size, each padded to one shape so that it runs as a batch."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from .neighbourhoods import Lists, Locality, Neighbourhoods, neighbourhoods
from .pattern import Pattern, Static

# Pads every list. It is out of bounds, so a gather fills it and a scatter drops it.
ABSENT = 2**30
# The numbers that the local problems and responses of one host may take.
MAX_ENTRIES = 1_500_000_000
# Groups start as the steps of a ladder of sizes, with this ratio in work.
_LADDER = 1.5
# Each group compiles for some seconds. So two are joined if that adds less work than this, which
# is about a tenth of a second in each call.
_WORTH_A_GROUP = 10_000_000
# The nodes that run at once have tables of about this many numbers, which a CPU's cache holds.
_PIECE_ENTRIES = 40_000


# Lists of indices are NumPy's on the host, and JAX's in a program.
Indices: TypeAlias = Any


class Shape(NamedTuple):
    """The lengths of a group's lists, or arrays with those of each node."""

    own: Any
    states: Any
    inputs: Any
    boundary: Any

    def entries(self) -> int:
        variables = self.states + self.inputs
        return variables * (variables + self.states + self.boundary)

    def work(self) -> int:
        return self.entries() * (self.states + self.boundary)


class Group(NamedTuple):
    """A row for each node. Its own states are the first of `states`."""

    nodes: Int[Indices, "*nodes"]
    own: Int[Indices, "*nodes m"]
    states: Int[Indices, "*nodes n"]
    inputs: Int[Indices, "*nodes p"]
    boundary: Int[Indices, "*nodes b"]
    # The samples until each of the states, and then of the inputs, may respond.
    delays: Int[Indices, "*nodes variables"]

    @property
    def shape(self) -> Shape:
        return Shape(*(part.shape[-1] for part in self[1:5]))

    def rows(self, index: Any) -> "Group":
        return Group(*(table[index] for table in self))


class Layout(Static):
    def __init__(self, pattern: Pattern, locality: Locality, groups: tuple[Group, ...]) -> None:
        self.pattern, self.locality, self.groups = pattern, locality, groups
        super().__init__(pattern, locality, *(part for g in groups for part in (g.nodes, g.shape)))

    @property
    def neighbourhoods(self) -> Neighbourhoods:
        return neighbourhoods(self.pattern, self.locality)

    def place_of(self, node: int) -> tuple[int, int]:
        """Its group, and its row there."""
        for index, group in enumerate(self.groups):
            row = int(np.searchsorted(np.asarray(group.nodes), node))
            if row < len(group.nodes) and group.nodes[row] == node:
                return index, row
        raise ValueError(f"node {node} has no states. Pass a label that is in network.nodes.")


def check_size(pattern: Pattern, locality: Locality, poles: int, hosts: int) -> None:
    own, *others = (lists.sizes() for lists in neighbourhoods(pattern, locality)[:4])
    shape, samples = Shape(own, *others), locality.taps + poles
    entries = np.sum(shape.entries() + (shape.states + shape.inputs) * own * samples) // hosts
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"network, radius and poles need {entries:,} numbers on each host, past the size limit "
            f"of {MAX_ENTRIES:,}. Use a smaller radius, fewer poles, or a mesh of more hosts."
        )


@functools.lru_cache(2)
def layout_of(pattern: Pattern, locality: Locality, devices: int) -> Layout:
    near = neighbourhoods(pattern, locality)
    sizes = np.column_stack([lists.sizes() for lists in near[:4]])
    sorted_nodes = _grouped(np.flatnonzero(sizes[:, 0]), np.maximum(sizes, 1))
    groups = [group_of(nodes, shape, near, locality) for nodes, shape in sorted_nodes]
    return Layout(pattern, locality, tuple(padded(group, devices) for group in groups))


def padded(group: Group, devices: int) -> Group:
    """With absent nodes, so that it splits evenly into devices and then into pieces."""
    share = math.ceil(len(group.nodes) / devices)
    pieces = pieces_of(share, group.shape)
    extra = devices * pieces * math.ceil(share / pieces) - len(group.nodes)
    return Group(
        *(np.concatenate([t, np.full((extra, *t.shape[1:]), ABSENT, t.dtype)]) for t in group)
    )


def pieces_of(nodes: int, shape: Shape) -> int:
    """How many batches a device makes of that many nodes."""
    return math.ceil(nodes / max(_PIECE_ENTRIES // shape.entries(), 1))


def _grouped(nodes: np.ndarray, sizes: np.ndarray) -> list[tuple[np.ndarray, Shape]]:
    steps = np.ceil(np.log(Shape(*sizes[nodes].T).work()) / np.log(_LADDER))
    groups = [nodes[steps == step] for step in np.unique(steps)]
    shapes = [Shape(*sizes[group].max(axis=0).tolist()) for group in groups]
    while len(groups) > 1:
        joined = [Shape(*map(max, a, b)) for a, b in zip(shapes, shapes[1:], strict=False)]
        added = [
            sum(len(groups[i]) * (shape.work() - shapes[i].work()) for i in (k, k + 1))
            for k, shape in enumerate(joined)
        ]
        k = int(np.argmin(added))
        if added[k] > _WORTH_A_GROUP:
            break
        groups[k : k + 2], shapes[k : k + 2] = [np.union1d(*groups[k : k + 2])], [joined[k]]
    return list(zip(groups, shapes, strict=True))


def group_of(nodes: np.ndarray, shape: Shape, near: Neighbourhoods, locality: Locality) -> Group:
    """`nodes` are in ascending order."""

    def table(lists: Lists, values: np.ndarray, width: int) -> np.ndarray:
        first, end = (lists.starts.take(nodes + k, mode="clip")[:, None] for k in (0, 1))
        places = first + np.arange(width)[None, :]
        return np.append(values, np.int32(ABSENT))[np.where(places < end, places, -1)]

    nodes = nodes.astype(np.int32)
    tables = [table(lists, lists.items, width) for lists, width in zip(near, shape, strict=False)]
    delays = [table(near[k], locality.delay(near[k].hops), shape[k]) for k in (1, 2)]
    return Group._make([nodes, *tables, np.hstack(delays)])
