"""A transfer matrix as polynomials, and how well they define its values. On the host."""

from typing import NamedTuple

import numpy as np

# A thousand roundings: what computing a polynomial's coefficients may have lost.
COEFFICIENT_ERROR = 1e3 * float(np.finfo(float).eps)
# A realization that misses its transfer function by this share has lost part of it.
MISMATCH = 1e-6


class TransferMatrix(NamedTuple):
    # For each output and input, the numerator and the denominator, from the highest power down.
    entries: list[list[tuple[np.ndarray, np.ndarray]]]
    # s = 0, or z = 1.
    zero_frequency: float

    def denominators(self) -> list[np.ndarray]:
        """The different ones."""
        distinct = {tuple(bottom): bottom for row in self.entries for _, bottom in row}
        return list(distinct.values())

    def poles(self) -> np.ndarray:
        return np.concatenate([np.roots(denominator) for denominator in self.denominators()])

    def frequencies(self) -> np.ndarray:
        """Those of the poles, but for zero."""
        rates = np.abs(self.poles() - self.zero_frequency)
        return np.unique(rates[rates > 0]) if rates.any() else np.ones(1)

    def probes(self) -> np.ndarray:
        """Points at each pole's frequency, away from the stable poles."""
        return self.zero_frequency + self.frequencies() * np.exp(1j)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix at each point, and how far `COEFFICIENT_ERROR` could move its entries."""
        both = np.array([[_evaluated(*entry, points) for entry in row] for row in self.entries])
        values, errors = both.transpose(2, 3, 0, 1)
        return values, errors.real

    def at_infinity(self) -> np.ndarray:
        """For a proper matrix."""

        def limit(num: np.ndarray, den: np.ndarray) -> float:
            return num[0] / den[0] if len(num) == len(den) else 0.0

        return np.array([[limit(*entry) for entry in row] for row in self.entries])

    def by_powers(self, count: int) -> "TransferMatrix":
        """The proper [W₀ W₁ …], with `count` blocks, for which this is W₀ + W₁s + …"""
        rows = [
            [_share(*entry, power) for power in range(count) for entry in row]
            for row in self.entries
        ]
        return self._replace(entries=rows)


def _share(num: np.ndarray, den: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Each low term of the numerator has its own Wₖ. The last takes as many as keep it proper."""
    # A factor s that cancels would come back as an integrator.
    while num[-1] == 0 == den[-1] and num.any():
        num, den = num[:-1], den[:-1]
    excess, terms = max(len(num) - len(den), 0), num[: len(num) - power]
    top = terms if power == excess else terms[-1:]
    return (top, den) if power <= excess and top.any() else (np.zeros(1), np.ones(1))


def _evaluated(num: np.ndarray, den: np.ndarray, points: np.ndarray) -> np.ndarray:
    top, bottom = np.polyval(num, points), np.polyval(den, points)
    terms = [np.polyval(np.abs(part), np.abs(points)) for part in (num, den)]
    error = COEFFICIENT_ERROR * (terms[0] + terms[1] * np.abs(top / bottom)) / np.abs(bottom)
    return np.stack([top / bottom, error])


def channel_sizes(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column and a row whose product bounds `sizes`: the units of the outputs and the inputs."""
    rows = _or_one(sizes.max(axis=1, keepdims=True))
    return rows, _or_one((sizes / rows).max(axis=0, keepdims=True))


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)
