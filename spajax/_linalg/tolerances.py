"""Every tolerance that follows the precision. The figures are for float64."""

import jax.numpy as jnp


def epsilon() -> float:
    """The rounding unit of the precision that JAX is set to: 2e-16."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def underflow() -> float:
    """5e-32. A series has ended once its terms are this small, however large their factors."""
    return epsilon() ** 2


def few_roundings() -> float:
    """2e-15. What a short formula loses."""
    return 10 * epsilon()


def sum_rounding() -> float:
    """1e-14. What a sum of many terms, or one factorization, loses."""
    return 64 * epsilon()


def rounding() -> float:
    """3e-13, or a thousand roundings. A result this small beside its terms is zero."""
    return epsilon() ** 0.8


def least_share() -> float:
    """2e-12. The least part of a quantity that still acts on it through its `rounding`."""
    return 6 * rounding()


def accumulated_rounding() -> float:
    """1e-11. The same, for what comes out of a recursion or from the user's own arithmetic."""
    return epsilon() ** 0.7


def resolution() -> float:
    """4e-10. A relative change this small is surely real, and too small to be worth pursuing."""
    return epsilon() ** 0.6


def half_precision() -> float:
    """1e-8. Its square is rounding: a double root splits by it, and Newton's method ends on it."""
    return epsilon() ** 0.5


def double_mode_scatter() -> float:
    """6e-8. Modes this near each other are one double mode, split by rounding."""
    return 4 * half_precision()


def ridge_share() -> float:
    """9e-8. Just above `half_precision`, below which least squares would fit rounding errors."""
    return epsilon() ** 0.45


def derivative_gap() -> float:
    """9e-8. A minimizer and its derivative are known only to the root of the gap in its cost."""
    return epsilon() ** 0.45


def agreement() -> float:
    """1e-6. The share by which two computations of a cost may differ. Any more is a fault."""
    return epsilon() ** 0.38


def rough_agreement() -> float:
    """1e-3. The same, where one of them is right only to first order."""
    return agreement() ** 0.5


def difference_step() -> float:
    """2e-5. With it, a central difference loses as much to rounding as to truncation."""
    return epsilon() ** 0.3


def largest_multiplier() -> float:
    """5e4. Terms this much larger than their sum leave it the digits that a proof needs."""
    return epsilon() ** -0.3


def integrator_scatter() -> float:
    """1e-4. How far from 1 rounding can move the modes of up to four integrators in a row."""
    return epsilon() ** 0.25
