"""The size limits."""

from collections.abc import Sequence

from .._problem.norms import Norm
from .._problem.problem import Problem
from .._problem.term import Role, Term
from .._systems.norms import MAX_HINF_ORDER
from .._systems.plant import Plant
from .._systems.statespace import StateSpace

MAX_SIGNALS = 2_000
MAX_ORDER = 20_000
MAX_ENTRIES = 400_000_000
MAX_CONSTRAINED_VARIABLES = 2_000


def check_size(
    problem: Problem, base: StateSpace | None, count: int, horizon: int, *, coarse: bool
) -> None:
    """Refuses a problem that would not fit in a few gigabytes, before anything is allocated."""
    if fault := size_fault(problem, base, count, horizon, coarse=coarse):
        raise ValueError(f"{fault}. Use fewer poles or channels, or reduce the plant.")


def size_fault(
    problem: Problem, base: StateSpace | None, count: int, horizon: int, *, coarse: bool
) -> str | None:
    plant, target, weight, terms = problem
    extra_states = sum(part.order for part in (target, weight, base) if part is not None)
    (n, p), (m, q) = plant.B.shape, plant.Dzw.shape
    innovations = n if plant.Cy is None else len(plant.Cy)
    states, order = n + extra_states + (0 if plant.Cy is None else 2 * n), p * count
    entries = count * (states + 2 * p + m) * (states + 2 * p)
    sizes = [
        ("plant has", max(states, p, m, q), "states, inputs or outputs", MAX_SIGNALS),
        ("poles make a controller of", order, "states", MAX_ORDER),
        ("plant and poles need", entries, "numbers", MAX_ENTRIES),
    ]
    if terms.specs or not terms.is_closed_form:
        sizes.append(("with hinf or specs, the loop has", states + order, "states", MAX_HINF_ORDER))
        frequencies = 4 * (count + 40) if coarse else 12 * (count + 20)
        samples = frequencies * (m * (p + q + order // 3) + q * innovations)
        sizes.append(("with hinf or specs, frequencies need", samples, "numbers", MAX_ENTRIES // 4))
    limits = [spec for spec in terms.specs if spec._role is not Role.CLOSED_FORM]
    if limits or terms.are_separate:
        variables = (order + p) * (q if plant.Cy is None else innovations)
        subject = "with specs, there are" if limits else "with costs, there are"
        sizes.append((subject, variables, "variables", MAX_CONSTRAINED_VARIABLES))
        samples = _channels(limits, plant) * horizon * (variables + 1)
        sizes.append(("specs and horizon need", samples, "numbers", MAX_ENTRIES // 4))
        # Each channel of an H2 term has a Gramian of its own.
        own = [t for t in terms.costs + terms.specs if isinstance(t, Norm) and not t._is_hinf]
        filtered = (states + order) * (1 if plant.Cy is None else innovations)
        samples = _channels(own, plant) * filtered * max(filtered, variables)
        sizes.append(("H2 terms need", samples, "numbers", MAX_ENTRIES // 4))
    for subject, size, unit, limit in sizes:
        if size > limit:
            return f"{subject} {size:,} {unit}, past the size limit of {limit:,}"
    return None


def _channels(terms: Sequence[Term], plant: Plant) -> int:
    return sum(len(own.outputs) * len(own.inputs) for own in (t._channels(plant) for t in terms))
