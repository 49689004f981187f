"""The variables of the state's equation, E x⁺ = Ax + Bu, for plants and networks alike."""

from typing import NamedTuple

import numpy as np

from .fields import Fields
from .names import DELAYS, INPUTS, Variable, listed

NAMES = ("A", *INPUTS, "Ac", "Bc", "Ad", "Bd", "E", *DELAYS)


class Pair(NamedTuple):
    A: Variable
    B: Variable

    @property
    def label(self) -> str:
        return f"{self.A.label} and {self.B.label}"


def has_two_pairs(fields: Fields) -> bool:
    """Whether it holds a continuous A and B, and the Ad and Bd that sample them."""
    A, Ad, Bd = (fields.peek(name) for name in ("A", "Ad", "Bd"))
    if Ad and not Bd:
        raise ValueError(
            f"{Ad.label} is given without Bd. Add Bd if it is the sampled A, or else remove it."
        )
    if Bd and not Ad:
        raise ValueError(
            f"{Bd.label} is given without Ad. Add Ad if it is the sampled B, or name it Bw if it "
            "is the disturbance's."
        )
    if Ad and not A:
        fields.rename("Ac", "A")
        fields.rename("Bc", "B")
    return bool(Ad and fields.peek("A"))


def take_pair(fields: Fields, dynamics: tuple[str, ...], inputs: tuple[str, ...]) -> Pair:
    A, B = fields.take(*dynamics), fields.take(*inputs)
    if A is None or B is None:
        held = listed([variable.description for variable in fields.variables]) or "nothing"
        raise ValueError(
            f"{'B' if A else 'A'} is missing. The file holds {held}. Save the matrices of "
            "x+ = Ax + Bu as A and B, or with one prefix or suffix, as in sysA and sysB."
        )
    return Pair(A, B)


def take_descriptor(fields: Fields, n: int) -> Variable | None:
    """E, unless it is plainly something else."""
    E = fields.peek("E")
    if E is None:
        return None
    if E.shape == (n, n) or (n == 1 and not E.shape and not fields.is_workspace):
        return fields.take("E")
    # As from [K, S, E] = dlqr(A, B, Q, R).
    has_gain = any(variable.name in ("K", "S") for variable in fields.variables)
    if E.claim or (len(E.shape) < 2 and (has_gain or np.iscomplexobj(E.value))):
        return None
    if n == 1 and not E.shape:
        raise ValueError(
            f"{E.label} may be that of E x+ = Ax + Bu, or another of the file's numbers. Divide A "
            "and B by it if so, and remove it."
        )
    if n not in E.shape:
        return None
    raise ValueError(
        f"{E.label} has shape {E.shape}, but in E x+ = Ax + Bu it is {n} by {n}. Name it Bw if it "
        "is the disturbance's matrix, or else remove it."
    )


def refuse_delays(fields: Fields, names: tuple[str, ...], remedy: str) -> None:
    """Those that are zero are harmless."""
    for name in names:
        if (delay := fields.take(name)) and abs(delay.numbers()).max():
            raise ValueError(f"{delay.label} is not zero. {remedy}")
