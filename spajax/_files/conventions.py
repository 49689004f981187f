"""Two ways to save a model with no variable named A: a prefix or suffix, and one packed matrix."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

# With these suffixes a name means something of its own, as Ad and Bw do.
_RESERVED = ("c", "d", "u", "w", "1", "2")
_FOLDED_DYNAMICS, _FOLDED_INPUTS = {"a", "ad", "adata"}, {"b", "b2", "bu", "bd", "bdata"}


def names_a_model(folded_names: Iterable[str]) -> bool:
    """Whether A and B are among them, or the one sparse matrix that holds a network's."""
    names = set(folded_names)
    return bool(names & _FOLDED_DYNAMICS and names & _FOLDED_INPUTS) or "data" in names


def affixes(names: Collection[str]) -> dict[str, tuple[str, str]]:
    """For each name such as sysA, sys_a or A_p that has its B, the prefix and the suffix."""
    found = {}
    for name in names:
        for letter in re.finditer(r"(?<=.)A$|(?<=_)a$|^A(?=.)|^a(?=_)", name):
            prefix, suffix = name[: letter.start()], name[letter.end() :]
            inputs = ("B", "B2", "Bu") if letter[0] == "A" else ("b", "b2", "bu")
            has_inputs = any(prefix + own + suffix in names for own in inputs)
            if has_inputs and suffix.strip("_").lower() not in _RESERVED:
                found[name] = (prefix, suffix)
    return found


def unpacked(value: Any) -> dict[str, np.ndarray] | None:
    """The parts of a system matrix of MATLAB's μ-tools, as `pck` makes it for n states:

    [A  B   n]
    [C  D   0]
    [0  0  −∞]
    """
    try:
        matrix = np.asarray(value)
    except ValueError:
        return None
    if matrix.ndim != 2 or matrix.dtype.kind != "f" or not matrix.size:
        return None
    if matrix[-1, -1] != -np.inf or matrix[-1, :-1].any() or matrix[1:-1, -1].any():
        return None
    if matrix[0, -1] not in range(1, min(matrix.shape)):
        return None
    n, system = int(matrix[0, -1]), matrix[:-1, :-1]
    return {"A": system[:n, :n], "B": system[:n, n:], "C": system[n:, :n], "D": system[n:, n:]}
