"""The problem: a plant and its terms."""

from typing import Any, NamedTuple

import numpy as np

from .._parameterization.interpolation import Interpolation
from .._riccati.level_search import Weights
from .._systems.connect import shape_error
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .._tracing.control import Number
from .norms import NormBound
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

    @property
    def are_separate(self) -> bool:
        """Whether each cost has channels of its own, and none is a norm of the error."""
        return all(term._weights is None for term in self.costs)

    @property
    def are_convex(self) -> bool:
        return all(term._is_convex for term in self.costs)

    def relaxed(self, plant: Plant) -> "Terms":
        return self._replace(costs=tuple(term._relaxed(plant) for term in self.costs))

    @property
    def norm_bounds(self) -> tuple[NormBound, ...]:
        return tuple(term for term in self.specs if isinstance(term, NormBound))

    def weights(self) -> Weights:
        """The factors of the error's H2 and H∞ norms in the cost."""
        if self.are_separate:
            return Weights(np.float64(0), None)
        pairs: list[Any] = [own for term in self.costs if (own := term._weights) is not None]
        h2, hinf = ([own[k] for own in pairs if own[k] is not None] for k in (0, 1))
        return Weights(sum(h2[1:], h2[0]), sum(hinf[1:], hinf[0]) if hinf else None)

    def filters(self) -> list[StateSpace]:
        return [own for term in self.costs + self.specs for own in term._filters()]

    def equalities(self, plant: Plant) -> tuple[Interpolation, ...]:
        return tuple(own for term in self.specs if (own := term._equality(plant)) is not None)

    def stated_horizon(self, dt: float) -> int:
        """The fewest samples that state every term; 0 if none is in the time domain."""
        return max(term._horizon(dt) for term in self.costs + self.specs)

    def in_samples(self, dt: float) -> "Terms":
        return Terms(*(tuple(term._in_samples(dt) for term in part) for part in self))

    def in_image(self, rate: Number) -> "Terms":
        return Terms(*(tuple(term._in_image(rate) for term in part) for part in self))


class Problem(NamedTuple):
    """Time is counted in samples. The error E = weight·(T − target) is what `h2` and `hinf`
    weigh. Separate costs leave it at T."""

    plant: Plant
    target: StateSpace | None
    weight: StateSpace | None
    terms: Terms

    def generalized_plant(self) -> Plant:
        """The plant whose output is the error."""
        return shape_error(self.plant, self.target, self.weight)
