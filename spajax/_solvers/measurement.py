"""Each term's true value on the loop that a controller closes, with its derivative."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import or_one, safe_max
from .._parameterization.affine import error_of, loop_closed_by
from .._parameterization.youla import Coefficients
from .._problem.norms import Norm, NormBound, part_of
from .._problem.term import Role
from .._status import Status, first_failure
from .._systems.arguments import on_host
from .._tracing.control import Flag, Number, staged
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .objective import ConvexProblem
from .solution import Solution, equality_margins, rounding_gains, without_search
from .termination import feasibility


class Measurement(NamedTuple):
    cost: Number
    # The largest share by which a specification is missed, or zero if all are met.
    excess: Number
    margins: Float[Array, " specs"]
    # The angle at which each cost and then each limit peaks, or zero.
    peaks: tuple[Number, ...]


def is_better(new: Any, old: Any) -> Flag:
    """Of two that have a `cost` and an `excess`. A cost that is not finite loses to any other."""
    cost, excess, old_cost, old_excess = map(on_host, (new.cost, new.excess, old.cost, old.excess))
    is_less = (excess < old_excess) | ((excess == old_excess) & (cost < old_cost))
    return (cost < np.inf) & (is_less | ~(old_cost < np.inf))


@staged
def measure_terms(problem: ConvexProblem, H: Coefficients) -> Measurement:
    loop, plant = loop_closed_by(problem.youla, problem.sections, H), problem.youla.plant
    terms = problem.terms.with_role(Role.COST) + problem.terms.with_role(Role.LIMIT)
    norms = [
        own._norm(part_of(own, loop), plant) if isinstance(own, Norm) else None for own in terms
    ]
    return _gathered(problem, H, norms)


@compiled
def _gathered(problem: ConvexProblem, H: Coefficients, norms: list) -> Measurement:
    terms, factors = problem.terms, problem.factors()
    listed = terms.with_role(Role.COST) + terms.with_role(Role.LIMIT)
    # Each is a cost or the excess over a limit, with the unit of that.
    values: list[tuple[Number, Number]] = []
    for term, function, norm in zip(listed, problem.closed(H).functions(), norms, strict=True):
        if norm is None:
            value = function.evaluate(H[:0], jnp.ones(()), False)
            values.append((function.unit * safe_max(value.sampled), function.unit))
        else:
            is_limit = isinstance(term, NormBound)
            values.append((norm.gain - term.bound, term.bound) if is_limit else (norm.gain, 1.0))
    cost = sum(factor * value for factor, (value, _) in zip(factors, values, strict=False))
    limits = constant(values[len(factors) :])
    slacks = (-value for value, _ in limits)
    margins = [next(slacks) if own._role is Role.LIMIT else jnp.inf for own in terms.specs]
    youla, sections = constant((problem.youla, problem.sections))
    residuals = tuple(own.residual(youla, sections) for own in constant(problem.constraints()))
    size = or_one(jnp.max(jnp.array([norm.gain for norm in norms if norm is not None])))
    margins, missed = equality_margins(
        *constant((jnp.array(margins, float), terms, youla.plant, residuals, H, size))
    )
    excess = safe_max(jnp.array([missed, *(value / or_one(unit) for value, unit in limits)]))
    peaks = tuple(jnp.zeros(()) if norm is None else norm.angle for norm in norms)
    return Measurement(cost, jnp.where(excess <= feasibility(), 0, excess), margins, peaks)


@compiled
def solution_of(problem: ConvexProblem, H: Coefficients, measured: Measurement) -> Solution:
    """It claims no lower bound."""
    youla, sections = problem.youla, problem.sections
    solution = without_search(H, measured.cost, youla.h2_of(error_of(youla, sections, H)), 0)
    return solution._replace(
        lower_bound=jnp.zeros(()),
        margins=measured.margins,
        history=solution.history * np.array([[1, 1, 0]]),
        status=first_failure((measured.excess != 0, Status.SPECIFICATIONS_NOT_MET)),
        gains=rounding_gains(youla, sections, H),
    )
