"""The terms of a problem as one smooth function of the SPA, and the lower bound that it proves.

    h2·√(J₀² + ‖θ‖²)  +  Σ factorᵢ·smoothᵢ(H)  +  Σ barrier(limitⱼ(H))

With tangent planes in place of the smooth functions, and the barrier's slopes as multipliers, the
same sum is a Lagrangian. Its least value is the bound (`tangent_bound.py`). Separate costs have no
first term, and there the least value is taken over an ellipsoid (`ellipsoid.py`).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.safe import or_one, safe_max, safe_norm
from .._linalg.tolerances import agreement, few_roundings, rough_agreement
from .._parameterization.interpolation import Interpolation
from .._parameterization.spa import SPA, Coordinates, Measured, build_spa
from .._parameterization.youla import Coefficients, Youla
from .._poles.sections import Sections, sections_of
from .._problem.functions import ConvexFunction, SampledPeak, Value
from .._problem.problem import Terms
from .._problem.term import ClosedLoop, Role
from .._systems.bilinear import poles_from_image
from .._systems.plant_image import has_fixed_feedthrough
from .._systems.statespace import with_fields
from .._tracing.control import Number, zeros
from .._tracing.derivatives import constant
from .ellipsoid import Ellipsoid, ellipsoid_for
from .options import Continuation, SolverOptions
from .preconditioner import Preconditioner, preconditioner_for
from .tangent_bound import H2Term


class ConvexProblem(NamedTuple):
    """A problem for fixed poles."""

    youla: Youla
    sections: Sections
    terms: Terms
    # Those of the `ClosedLoop`.
    horizon: int = 0
    coarse: bool = False

    def constraints(self) -> tuple[Interpolation, ...]:
        return self.terms.equalities(self.youla.plant)

    def spa(self, *, explicit: bool) -> SPA:
        return build_spa(self.youla, self.sections, self.constraints(), explicit=explicit)

    def functions(self) -> tuple[ConvexFunction, ...]:
        """Those of the costs, and then of the limits."""
        terms = self.terms.with_role(Role.COST) + self.terms.with_role(Role.LIMIT)
        loop = ClosedLoop(self.youla, self.sections, terms, self.horizon, self.coarse)
        return tuple(term._function(loop) for term in terms)

    def closed(self, H: Coefficients) -> "ConvexProblem":
        """For the controller with these coefficients, which leaves none to choose."""
        youla = self.youla.around(self.youla.controller(self.sections, H))
        return self._replace(youla=youla, sections=sections_of(zeros(0, complex)))

    def factors(self) -> tuple[Number, ...]:
        return tuple(jnp.asarray(term._factor(), float) for term in self.terms.with_role(Role.COST))


class Estimate(NamedTuple):
    """In units of `Objective.scale`, and as far as the samples show."""

    cost: Float[Array, ""]
    lagrangian: Float[Array, ""]
    # The largest entry of each function.
    values: Float[Array, " functions"]
    # The largest among the costs.
    dual_norm: Float[Array, ""]
    # The sum of each limit's Lagrange multipliers.
    multipliers: Float[Array, " limits"]
    # What the bounds past the horizon add to the Lagrangian.
    tails: Float[Array, ""]


class Objective(eqx.Module):
    """Its value is near 1 at θ = 0."""

    spa: SPA
    # J₀, and the factor of the H2 norm.
    least_h2: Float[Array, ""]
    h2: Float[Array, ""]
    # The first functions are costs, with these factors. The rest are limits.
    factors: tuple[Float[Array, ""], ...]
    functions: tuple[ConvexFunction, ...]
    # The units of θ and of the cost.
    length: Float[Array, ""]
    scale: Float[Array, ""]
    # What rounding alone may add to a cost of about 1.
    noise: Float[Array, ""]
    # Which function, if any, is the H∞ norm of the error. Then ‖E‖₂ ≤ √rank·‖E‖∞ helps the bound.
    error_peak: int | None = eqx.field(static=True)
    preconditioner: Preconditioner | Ellipsoid | None = None
    # In continuous time, what takes the place of that √rank.
    h2_per_hinf: Float[Array, ""] | None = None

    @property
    def limits(self) -> tuple[ConvexFunction, ...]:
        return self.functions[len(self.factors) :]

    @property
    def ellipsoid(self) -> Ellipsoid | None:
        return self.preconditioner if isinstance(self.preconditioner, Ellipsoid) else None

    @property
    def needs_curvature(self) -> bool:
        """A barrier is stiff, and a bound that no H2 term helps needs a very small gradient."""
        return bool(self.limits) or self.ellipsoid is not None

    def on(self, working: tuple[Any, ...]) -> "Objective":
        pairs = zip(self.functions, working, strict=True)
        return with_fields(self, functions=tuple(function.on(own) for function, own in pairs))

    def variables(self, theta: Coordinates) -> Coordinates:
        """θ in the coordinates of the descent."""
        x = theta / self.length
        return x if self.preconditioner is None else self.preconditioner.variables(x)

    def response(self, y: Coordinates) -> SPA:
        """The SPA for these `variables`."""
        x = y if self.preconditioner is None else self.preconditioner.point(y)
        return self.spa.at(x * self.length)

    def evaluate(
        self, spa: SPA, continuation: Continuation, curved: bool = False, drop_tails: bool = False
    ) -> tuple[Float[Array, ""], Estimate]:
        """`drop_tails` leaves out the bounds past the horizon, which are stricter than a limit."""
        x, H = spa.theta / self.length, spa.coefficients()
        value, rest = self.evaluate_at(H, self._h2_term().at(x), continuation, curved, drop_tails)
        return value if self.ellipsoid is None else value + self.ellipsoid.penalty(x), rest

    def evaluate_at(
        self, H: Coefficients, h2_cost: Array, at: Continuation, curved: bool, drop_tails: bool
    ) -> tuple[Float[Array, ""], Estimate]:
        values = [function.evaluate(H, at.smoothing, curved) for function in self.functions]
        largest = jnp.array([safe_max(value.sampled) for value in values])
        smooth, lagrangian, dual_norm = h2_cost, h2_cost, jnp.ones(())
        for factor, value in zip(self._scaled_factors(), values, strict=False):
            smooth += factor * value.smooth[0]
            lagrangian += factor * value.tangent[0]
            dual_norm = jnp.maximum(dual_norm, value.dual_norm)
        totals, tails = jnp.zeros(0), jnp.zeros(())
        if self.limits:
            entries = [value[:-1] for value in values[len(self.factors) :]]
            limits = Value(*map(jnp.concatenate, zip(*entries, strict=True)))
            barriers, multipliers = barrier(limits.smooth, at)
            tails = jnp.sum(multipliers * limits.tail)
            dropped = tails if drop_tails else 0
            smooth += jnp.sum(barriers) - dropped
            lagrangian += jnp.sum(multipliers * limits.tangent) - dropped
            ends = np.cumsum([len(own[0]) for own in entries])
            totals = jnp.stack([jnp.sum(own) for own in jnp.split(multipliers, ends[:-1])])
        lagrangian = self._h2_term().lagrangian(lagrangian, dual_norm)
        cost = h2_cost + self.other_costs(largest)
        return smooth, Estimate(cost, lagrangian, largest, dual_norm, totals, tails)

    def cost(self, theta: Coordinates, values: Float[Array, " functions"]) -> Float[Array, ""]:
        return self._h2_term().at(theta / self.length) + self.other_costs(values)

    def other_costs(self, values: Float[Array, " functions"]) -> Float[Array, ""]:
        """All but the error's H2 norm."""
        return jnp.sum(self._scaled_factors() * values[: len(self.factors)])

    def weights(self) -> Float[Array, " weights"]:
        """Of the H2 norm and of the other costs, in their units."""
        return jnp.append(self._h2_term().weight, self._scaled_factors())

    def violation(self, values: Float[Array, " functions"]) -> Float[Array, ""]:
        return safe_max(values[len(self.factors) :], initial=-jnp.inf)

    def values_at(self, peaks: tuple[SampledPeak | None, ...], estimate: Estimate) -> Array:
        triples = zip(self.functions, peaks, estimate.values, strict=True)
        return jnp.array([function.value_at(peak, value) for function, peak, value in triples])

    def lower_bound(self, y: Coordinates, gradient: Coordinates, estimate: Estimate) -> Array:
        """From the smooth function's gradient in the `variables` y."""
        h2, ceiling = self._h2_term(), jnp.maximum(estimate.cost, estimate.lagrangian)
        if not y.size:
            return jnp.maximum(estimate.lagrangian, 0)
        x, slope, scaling = y, gradient, self.preconditioner
        if isinstance(scaling, Ellipsoid):
            most = jnp.where(self._scaled_factors().any(), ceiling, 0) ** 2 + len(self.limits)
            fall = scaling.descent(y, gradient, most) / estimate.dual_norm
            return jnp.clip(estimate.lagrangian - fall, 0, ceiling)
        if scaling is not None:
            x, slope = scaling.inverse @ y, scaling.factor.T @ gradient
        plane = (x, estimate.lagrangian, slope, estimate.dual_norm)
        if self.error_peak is None:
            return h2.bound(*plane, ceiling, h2.weight)
        youla = self.spa.youla
        rows = len((youla.plant if youla.weight is None else youla.weight).D)
        root = min(rows, youla.plant.Bw.shape[1]) ** 0.5
        hinf = self.factors[self.error_peak] * self.length / self.scale
        ratio = root if self.h2_per_hinf is None else self.h2_per_hinf
        bound = h2.bound(*plane, ceiling, h2.weight + hinf / ratio)
        if scaling is None or len(self.factors) > 1:
            return bound
        # No cheaper design has a higher peak than `cost / hinf`.
        first = self.functions[self.error_peak].unit / self.length
        peak = estimate.cost / hinf
        radius = scaling.radius(x, root * peak, root * first, ratio * peak)
        return jnp.fmax(bound, estimate.lagrangian - safe_norm(gradient) * radius)

    def allowed_gap(self, cost: Float[Array, ""], tol: Array) -> Float[Array, ""]:
        """A cost that is all but zero has no relative gap to close, so rounding sets its own."""
        vanishes = cost * rough_agreement() / 8 < self.noise
        return (tol - few_roundings()) * cost + jnp.where(vanishes, self.noise, 0)

    def refutes(self, cost: Float[Array, ""], bound: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether a design that meets the limits at this cost shows `bound` to be a fault."""
        return bound - cost > self.allowed_gap(cost, jnp.asarray(agreement()))

    def for_nearby(self, problem: ConvexProblem, spa: SPA, least_h2: Array) -> "Objective":
        """In the same units and at the same frequencies, with the derivative of `problem`."""
        pairs = zip(problem.functions(), self.functions, strict=True)
        functions = tuple(new.sampled_like(old) for new, old in pairs)
        h2, factors = problem.terms.weights().h2, problem.factors()
        changed = {"least_h2": least_h2, "h2": h2, "factors": factors, "functions": functions}
        return with_fields(self, spa=spa, **changed)

    def with_ellipsoid(self) -> "Objective":
        weights = jnp.append(self._scaled_factors(), jnp.ones(len(self.limits)))

        def residual(x: Coordinates) -> Array:
            H, pairs = self.spa.at(x * self.length).coefficients(), enumerate(self.functions)
            return jnp.concatenate([weights[k] * function.residual(H) for k, function in pairs])

        return with_fields(self, preconditioner=ellipsoid_for(residual, self.spa.theta))

    def _scaled_factors(self) -> Float[Array, " costs"]:
        pairs = zip(self.factors, self.functions, strict=False)
        return jnp.array([factor * function.unit for factor, function in pairs]) / self.scale

    def _h2_term(self) -> H2Term:
        return H2Term(self.h2 * self.length / self.scale, self.least_h2 / self.length)


def barrier(excess: Array, continuation: Continuation) -> tuple[Array, Array]:
    """A log barrier inside the limit that turns into a linear penalty outside, and its slope.

    It is the least of penalty·s − weight·log(s·(s − excess)) over the slack s.
    """
    weight, penalty = continuation.smoothing / len(excess), continuation.penalty
    t = penalty * excess / (2 * weight)
    root = jnp.sqrt(1 + jnp.clip(t, -1e15, 1e15) ** 2)
    outside = t > 0
    far = root + jnp.where(outside, t, -t)
    odds = jnp.where(outside, far, 1 / far)
    return weight * (odds - jnp.log1p(root)), constant(penalty * odds / (1 + odds))


def _h2_per_hinf(spa: SPA) -> Float[Array, ""]:
    """In a balanced realization ‖E‖₂² = 2·Σ σᵢ²·|Aᵢᵢ|, and no Hankel value σᵢ exceeds ‖E‖∞."""
    copies = [spa.sections.poles] * (spa.youla.plant.B.shape[1] - 1)
    modes = jnp.concatenate([spa.error().modes(), *copies])
    return jnp.sqrt(-2 * jnp.sum(poles_from_image(modes, 1).real))


def build_objective(
    problem: ConvexProblem, spa: SPA, optimum: Measured, options: SolverOptions
) -> Objective:
    """`optimum` is that of the H2 norm, at θ = 0."""
    terms, factors, (H, least_h2, *_) = problem.terms, problem.factors(), optimum
    functions, sizes = zip(*(own.initialized(H) for own in problem.functions()), strict=True)
    h2, length = jnp.asarray(terms.weights().h2), or_one(least_h2)
    if terms.are_separate:
        # With targets in the terms, the closed loop's own least norm may be zero.
        length = or_one(jnp.max(jnp.array([least_h2, *sizes])))
    scale = h2 * least_h2 + sum(a * size for a, size in zip(factors, sizes, strict=False))
    scale = jnp.where(options.schedule.scale > 0, options.schedule.scale, or_one(scale))
    noise = jnp.minimum(spa.rounding() / length, 1) + few_roundings()
    peaks = (k for k, term in enumerate(terms.with_role(Role.COST)) if term._weights is not None)
    objective = Objective(
        spa, least_h2, h2, factors, functions, length, scale, noise, next(peaks, None)
    )
    if objective.error_peak is not None and has_fixed_feedthrough(spa.youla.plant):
        objective = with_fields(objective, h2_per_hinf=_h2_per_hinf(spa))
    if terms.are_separate and spa.theta.size:
        return objective.with_ellipsoid()
    # Its bound needs θ to stay out of directions with no effect, as BFGS does. And it would spoil
    # the orthogonality of a projection.
    is_plain = options.optimizer is None and not terms.has_limits and spa.projection is None
    if terms.are_separate or not is_plain:
        return objective
    return with_fields(objective, preconditioner=preconditioner_for(spa, functions))
