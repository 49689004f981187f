"""Where a list of blocks lies in z and w, and which scalings commute with it."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._systems.blocks import Block

# The proof takes the cube of the order and of the channels, at hundreds of frequencies.
MAX_ORDER, MAX_CHANNELS = 400, 100
# Each of Newton's steps takes the cube of this many.
MAX_SCALINGS = 400


class Entry(NamedTuple):
    """A nonzero entry of the Hermitian matrix that one real variable multiplies."""

    variable: int
    row: int
    column: int
    value: complex


class Placed(NamedTuple):
    """A block with its first entries of z and w, and the bases of its own D and G."""

    block: Block
    z: int
    w: int
    D: list[Entry]
    G: list[Entry]

    def spread(self, side: int) -> list[Entry]:
        """D on w or on z, for side 0 or 1. That of a full block is a scalar times the identity."""
        if self.block.repeated:
            return self.D
        return [self.D[0]._replace(row=k, column=k) for k in range(self.block.size[side])]


@dataclasses.dataclass(frozen=True)
class Structure:
    """The blocks take up all of z and w."""

    blocks: tuple[Block, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """That of the response."""
        return sum(own.size[1] for own in self.blocks), sum(own.size[0] for own in self.blocks)

    @property
    def has_real(self) -> bool:
        return any(block.real for block in self.blocks)

    @property
    def variables(self) -> int:
        """How many real numbers make the scalings."""
        return sum(repeats(block) ** 2 * (1 + block.real) for block in self.blocks)

    @functools.cached_property
    def placed(self) -> list[Placed]:
        placed, z, w, numbers = [], 0, 0, itertools.count()
        for block in self.blocks:
            D = _hermitian_basis(repeats(block), numbers)
            G = _hermitian_basis(repeats(block), numbers) if block.real else []
            placed.append(Placed(block, z, w, D, G))
            z, w = z + block.size[1], w + block.size[0]
        return placed

    def members(self, side: int) -> np.ndarray:
        """For each block, 1 at its entries of w or of z, for side 0 or 1."""
        sizes = [block.size[side] for block in self.blocks]
        return np.repeat(np.eye(len(sizes)), sizes, axis=1)

    def scaled_by(self, side: int) -> np.ndarray:
        """The same for each variable on the `diagonal`."""
        sizes = [own.size[side] // repeats(own) for own in self.blocks for _ in range(repeats(own))]
        return np.repeat(np.eye(len(sizes)), sizes, axis=1)

    @property
    def diagonal(self) -> np.ndarray:
        """The variables on the diagonal of D."""
        entries = (entry for own in self.placed for entry in own.D)
        return np.array([entry.variable for entry in entries if entry.row == entry.column])

    @property
    def is_G(self) -> np.ndarray:
        """For each variable."""
        listed = [entry.variable for own in self.placed for entry in own.G]
        return np.isin(np.arange(self.variables), listed)


def repeats(block: Block) -> int:
    """The size of its scalings."""
    return block.size[0] if block.repeated else 1


def _hermitian_basis(size: int, numbers: Iterator[int]) -> list[Entry]:
    entries = [Entry(next(numbers), k, k, 1) for k in range(size)]
    for (row, column), value in itertools.product(itertools.combinations(range(size), 2), (1, 1j)):
        own = next(numbers)
        entries += [Entry(own, row, column, value), Entry(own, column, row, value.conjugate())]
    return entries


def structure_for(blocks: tuple[Block, ...], shape: tuple[int, ...], subject: str) -> Structure:
    """With a full block for what they leave of the `subject`, whose response has this shape."""
    (outputs, inputs), (used_z, used_w) = shape, Structure(blocks).shape
    sizes = (
        f"blocks take {used_z} outputs and {used_w} inputs, and {subject} has {outputs} and "
        f"{inputs}"
    )
    if used_z > outputs or used_w > inputs:
        raise ValueError(
            f"{sizes}. Use fewer or smaller blocks. One of size (rows, columns) takes `columns` "
            "outputs and `rows` inputs."
        )
    if (used_z == outputs) != (used_w == inputs):
        left = "inputs but no output" if used_z == outputs else "outputs but no input"
        raise ValueError(
            f"{sizes}. That leaves {left} for performance. Add a channel for it, or for robust "
            "stability alone keep only the channels of the blocks."
        )
    left = (inputs - used_w, outputs - used_z)
    structure = Structure(blocks + (Block(left),) if all(left) else blocks)
    if fault := size_fault(structure, 0, subject):
        raise ValueError(f"{fault}. Use fewer channels, or smaller repeated blocks.")
    return structure


def size_fault(structure: Structure, order: int, subject: str) -> str | None:
    sizes = (
        (f"{subject} has", max(structure.shape), "inputs or outputs", MAX_CHANNELS),
        ("blocks need", structure.variables, "scalings", MAX_SCALINGS),
        (f"{subject} has", order, "states", MAX_ORDER),
    )
    for start, size, unit, limit in sizes:
        if size > limit:
            return f"{start} {size:,} {unit}, past the size limit of {limit:,} for mu"
    return None
