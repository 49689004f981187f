"""The problem: a plant and its terms."""

from typing import Any, NamedTuple

from .._parameterization.interpolation import Interpolation
from .._riccati.level_search import Weights
from .._systems.connect import shape_error
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .._tracing.control import Number
from .norms import H2Cost, HinfCost
from .term import Role, Term


class Terms(NamedTuple):
    costs: tuple[Term, ...]
    # These have a margin each in a design. One may add to the cost too.
    specs: tuple[Term, ...] = ()

    def with_role(self, role: Role) -> tuple[Term, ...]:
        return tuple(term for term in self.costs + self.specs if term._role is role)

    @property
    def has_limits(self) -> bool:
        return bool(self.with_role(Role.LIMIT))

    @property
    def is_closed_form(self) -> bool:
        """Whether θ = 0 is the optimum."""
        return not (self.with_role(Role.COST) or self.has_limits)

    @property
    def are_plain_norms(self) -> bool:
        """Whether the two norms of the error are all that matters."""
        return not self.specs and all(term._weights is not None for term in self.costs)

    def weights(self) -> Weights:
        """The factors of the error's H2 and H∞ norms in the cost."""
        pairs: list[Any] = [own for term in self.costs if (own := term._weights) is not None]
        h2, hinf = ([own[k] for own in pairs if own[k] is not None] for k in (0, 1))
        return Weights(sum(h2[1:], h2[0]), sum(hinf[1:], hinf[0]) if hinf else None)

    def equalities(self, plant: Plant) -> tuple[Interpolation, ...]:
        return tuple(own for term in self.specs if (own := term._equality(plant)) is not None)

    def stated_horizon(self, dt: float) -> int:
        """The fewest samples that state every term; 0 if none is in the time domain."""
        return max(term._horizon(dt) for term in self.costs + self.specs)

    def in_samples(self, dt: float) -> "Terms":
        return Terms(*(tuple(term._in_samples(dt) for term in part) for part in self))


def norm_costs(h2: Number, hinf: Number | None) -> tuple[Term, ...]:
    """h2·‖E‖₂ + hinf·‖E‖∞. The first stays at zero too, so that all values share their programs."""
    return (H2Cost(h2),) if hinf is None else (H2Cost(h2), HinfCost(hinf))


class Problem(NamedTuple):
    """Time is counted in samples. The error E = weight·(T − target) is what a cost measures,
    unless it has channels, a weight or a target of its own."""

    plant: Plant
    target: StateSpace | None
    weight: StateSpace | None
    terms: Terms

    def generalized_plant(self) -> Plant:
        """The plant whose output is the error."""
        return shape_error(self.plant, self.target, self.weight)
