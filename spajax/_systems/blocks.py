"""The blocks of a structured uncertainty Δ, which closes a loop from z to w."""

import dataclasses
from typing import Any

import numpy as np

from .arguments import as_count


@dataclasses.dataclass(frozen=True, init=False)
class Block:
    """One block on the diagonal of Δ, for `mu` and `MuCost`. It has a gain of at most 1.

    By default it is any stable system, and so at each frequency any complex matrix. A block with
    `size=(rows, columns)` drives `rows` entries of w from `columns` entries of z. A `repeated`
    one is a scalar times the identity, and a `real` one is a constant: a parameter's error.

    Example:
        >>> spajax.Block(2, real=True, repeated=True)
        Block(2, real=True, repeated=True)
    """

    size: tuple[int, int]
    real: bool
    repeated: bool

    def __init__(self, size: Any = 1, *, real: bool = False, repeated: bool = False) -> None:
        sides = tuple(size) if isinstance(size, tuple | list) else (size, size)
        if len(sides) != 2:
            raise ValueError(f"size is {size}. Pass one number, or (rows, columns).")
        rows, columns = (as_count(side, "size", 1) for side in sides)
        for name, flag in (("real", real), ("repeated", repeated)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} is {flag!r}. Pass True or False.")
        if repeated and rows != columns:
            raise ValueError(
                f"size is {size}, but a repeated block is a scalar times the identity. Pass one "
                "number: how often it repeats."
            )
        if real and not repeated and (rows, columns) != (1, 1):
            raise ValueError(
                f"size is {size}, but a real block must be a scalar. For one parameter that "
                "enters several times, add repeated=True. For several, give each its own "
                "Block(real=True)."
            )
        vars(self).update(size=(rows, columns), real=bool(real), repeated=bool(repeated))

    def __repr__(self) -> str:
        rows, columns = self.size
        flags = (f", {name}=True" for name in ("real", "repeated") if getattr(self, name))
        return f"Block({rows if rows == columns else self.size}{''.join(flags)})"


def as_blocks(blocks: Any) -> tuple[Block, ...]:
    listed = tuple(blocks) if isinstance(blocks, list | tuple) else (blocks,)
    if not listed:
        raise ValueError(
            "blocks is empty. Pass at least one spajax.Block. A plant has blocks of its own only "
            "from Plant.from_parameters, or from Plant.mixed_sensitivity with an error."
        )
    for block in listed:
        if not isinstance(block, Block):
            raise TypeError(
                f"blocks holds a {type(block).__name__}. Pass a list such as "
                "[spajax.Block(2), spajax.Block(real=True)]."
            )
    return listed
