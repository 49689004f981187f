"""Checks of a problem's values: an error where they are known, and otherwise a status."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg.safe import all_finite
from .._linalg.stein import is_stable
from .._linalg.tolerances import accumulated_rounding
from .._poles.sections import pair_up
from .._problem.error_norms import ErrorH2
from .._problem.problem import Problem, Terms
from .._problem.term import Term
from .._status import DesignError, Status, first_failure
from .._tracing.control import Count, Number, staged
from .._tracing.derivatives import constant
from .._tracing.known import is_concrete
from .._tracing.programs import compiled

_IN_RIGHT_HALF_PLANE = (
    "poles: a pole lies in the right half plane or on the imaginary axis, and plant is continuous. "
    "Keep only poles with a negative real part, such as those of spajax.spiral(count, bandwidth=1)."
)


def check_known_factors(terms: Terms) -> None:
    """Raises at once, and with the value, for what `value_status` would report later."""
    if terms.are_separate:
        factors = [term._factor() for term in terms.costs]
        if is_concrete(factors) and not np.any(factors):
            message = "costs has only factors of zero, so nothing is minimized. Make one positive."
            raise DesignError(message, Status.BAD_WEIGHTS)
        return
    given = terms.weights()
    weights = {"h2": given.h2, "hinf": 0.0 if given.hinf is None else given.hinf}
    known = {name: float(weight) for name, weight in weights.items() if is_concrete(weight)}
    for name, weight in known.items():
        if not np.isfinite(weight):
            raise DesignError(f"{name} is {weight}. Pass a finite weight.", Status.NOT_FINITE)
        if weight < 0:
            message = f"{name} is negative ({weight:g}). Pass a weight of zero or more."
            raise DesignError(message, Status.BAD_WEIGHTS)
    if known == {"h2": 0, "hinf": 0}:
        message = "h2 and hinf are both zero, so nothing keeps the design small. Make one positive."
        raise DesignError(message, Status.BAD_WEIGHTS)


def check_known_poles(poles: Array | None, dt: float) -> None:
    if poles is None or not is_concrete(poles):
        return
    values = np.asarray(poles)
    if not np.isfinite(values).all():
        raise DesignError("poles holds NaN or infinity. Pass finite poles.", Status.NOT_FINITE)
    excess = np.abs(values) - 1 if dt else np.real(values)
    if (excess >= 0).any():
        message = Status.UNSTABLE_POLE.message if dt else _IN_RIGHT_HALF_PLANE
        pole = format_pole(values[np.argmax(excess)])
        raise DesignError(f"{message} The pole is {pole}.", Status.UNSTABLE_POLE)
    if (lonely := _without_conjugates(values)).size:
        message = f"{Status.MISSING_CONJUGATE.message} The pole is {format_pole(lonely[0])}."
        raise DesignError(message, Status.MISSING_CONJUGATE)


def check_feedthrough(terms: Sequence[Term], are_infinite: Array, *, is_given: bool) -> None:
    """Of the H2 terms of a continuous problem, whose controller `is_given` or not."""
    for term in itertools.compress(terms, np.asarray(are_infinite)):
        subject, remedy = f"{term._argument}: {term._label()} is", "Choose channels without it"
        if isinstance(term, ErrorH2):
            subject, remedy = "h2 weighs an H2 norm that is", "Pass h2=0 and hinf=1"
        path = "through Dzw, target or the controller's own D"
        path = path if is_given else "through Dzw or target, and no controller cancels that"
        raise DesignError(
            f"{subject} infinite, since w reaches z directly, {path}. {remedy}, or use a weight "
            "that vanishes at high frequency.",
            Status.INFINITE_H2,
        )


def check_frozen(poles: Array, frozen: tuple[int, ...]) -> None:
    if is_concrete(poles) and (lonely := _without_conjugates(np.asarray(poles)[list(frozen)])).size:
        raise ValueError(
            f"learn_poles freezes {format_pole(lonely[0])} without its conjugate. Freeze both."
        )


def _without_conjugates(poles: np.ndarray) -> np.ndarray:
    def copies_in(others: np.ndarray) -> np.ndarray:
        near = accumulated_rounding() * np.abs(poles).max(initial=1)
        return np.sum(np.abs(poles[:, None] - others[None, :]) <= near, axis=1)

    return poles[copies_in(poles) > copies_in(poles.conj())]


def format_pole(pole: complex) -> str:
    return f"{pole.real:.8g}" if abs(pole.imag) <= 1e-7 * abs(pole) else f"{complex(pole):.6g}"


@staged
def value_status(problem: Problem, nominal: Any, poles: Array | None) -> Count:
    (plant, target, weight, terms), nominal, poles = constant((problem, nominal, poles))
    filters = [own for own in (target, weight, *terms.filters()) if own is not None]
    factors = [term._factor() for term in terms.costs]
    status = _number_status((plant, filters, nominal), poles, factors)
    return first_failure(
        (status != Status.SUCCESS, status),
        *((~is_stable(f.A), Status.UNSTABLE_TARGET) for f in filters),
        (bool(terms.specs) and ~_are_valid(terms.specs), Status.BAD_SPECIFICATION),
    )


@compiled
def _number_status(systems: Any, poles: Array | None, factors: list[Number]) -> Array:
    each = jnp.stack(factors)
    return first_failure(
        (~all_finite((systems, each)), Status.NOT_FINITE),
        *pole_faults(poles),
        ((each < 0).any() | ~each.any(), Status.BAD_WEIGHTS),
    )


def pole_faults(poles: Array | None) -> list[tuple[Array, Status]]:
    if poles is None or not len(poles):
        return []
    # Conjugate-closed poles are the roots of real polynomials, pair by pair.
    first, second = jnp.append(pair_up(poles), jnp.zeros(len(poles) % 2)).reshape(-1, 2).T
    imaginary = jnp.maximum(jnp.abs((first + second).imag), jnp.abs((first * second).imag))
    return [
        (~all_finite(poles), Status.NOT_FINITE),
        (jnp.any(jnp.abs(poles) >= 1), Status.UNSTABLE_POLE),
        (jnp.any(imaginary > 2 * accumulated_rounding()), Status.MISSING_CONJUGATE),
    ]


@compiled
def _are_valid(specs: tuple[Term, ...]) -> Array:
    return jnp.stack([spec._valid() for spec in specs]).all()
