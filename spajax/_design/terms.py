"""Turns `costs`, or `h2` and `hinf`, and `specs` into a problem's terms."""

from typing import Any

from .._problem.error_norms import is_zero, norm_costs
from .._problem.norms import NormCost
from .._problem.problem import Terms
from .._problem.term import Term
from .._systems.arguments import as_scalar
from .._systems.plant import Plant

# What takes the place of each argument that `costs` excludes.
_IN_COSTS = {
    "h2": "Add spajax.H2Cost(h2) to costs instead",
    "hinf": "Add spajax.HinfCost(hinf) to costs instead",
    "weight": "Give each term its own, as in spajax.H2Cost(weight=weight)",
    "target": "Give each term its own, as in spajax.H2Cost(target=target)",
}


def as_terms(plant: Plant, costs: Any, specs: Any, **error: Any) -> Terms:
    """`error` has `h2`, `hinf`, `weight` and `target`, which are None unless they were given."""
    specs = _as_specs(specs, plant)
    if costs is not None:
        for name, remedy in _IN_COSTS.items():
            if error[name] is not None:
                raise ValueError(f"{name} was passed with costs, which takes its place. {remedy}.")
        return Terms(_as_costs(costs, plant), specs)
    h2 = as_scalar(1.0 if error["h2"] is None else error["h2"], "h2", finite=False)
    hinf = as_scalar(0.0 if error["hinf"] is None else error["hinf"], "hinf", finite=False)
    return Terms(norm_costs(h2, None if is_zero(hinf) else hinf), specs)


def _listed(terms: Any) -> tuple[Any, ...]:
    return tuple(terms) if isinstance(terms, list | tuple) else (terms,)


def _as_specs(specs: Any, plant: Plant) -> tuple[Term, ...]:
    for spec in _listed(specs):
        if isinstance(spec, NormCost):
            raise TypeError(f"specs holds {spec._label()}, which is a cost. Pass it in costs.")
        if not isinstance(spec, Term):
            raise TypeError(
                f"specs holds a {type(spec).__name__}. Pass specifications such as spajax.DCGain."
            )
        if not plant.dt and spec._is_in_time:
            raise ValueError(
                f"specs: {spec._label()} reads samples in time, and plant is continuous. Sample "
                "the plant first, with spajax.zoh, or use H2 and H-infinity terms."
            )
        spec._check(plant)
    return _listed(specs)


def _as_costs(costs: Any, plant: Plant) -> tuple[Term, ...]:
    if not (costs := _listed(costs)):
        raise ValueError("costs is empty. Pass at least one, such as spajax.H2Cost().")
    for cost in costs:
        if not isinstance(cost, NormCost):
            remedy = (
                "Pass it in specs" if isinstance(cost, Term) else "Pass H2Cost, HinfCost or MuCost"
            )
            raise TypeError(f"costs holds a {type(cost).__name__}, which is no cost. {remedy}.")
        cost._check(plant)
    return costs
