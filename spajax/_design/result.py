"""What a design returns."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._bounds.least_norms import least_sum
from .._bounds.several_terms import basis_size
from .._bounds.tightening import MAX_CHANNELS, channels_of
from .._linalg.tolerances import agreement
from .._parameterization.affine import closed_loop_of, error_of, loop_closed_by
from .._parameterization.youla import Coefficients, NominalLoop, Youla
from .._plots.overview import plot_overview
from .._poles.sets import PoleSet, pole_values
from .._problem.norms import Norm, norm_of
from .._problem.problem import Problem, Terms
from .._problem.term import Role, Term
from .._riccati.lqg import Lqg
from .._riccati.synthesis import synthesize
from .._solvers.solution import Solution
from .._solvers.warm_start import WarmStart
from .._status import Status, require_one_known, require_single, summary_of
from .._systems.arguments import on_host
from .._systems.connect import Trajectory, shape_error, simulate
from .._systems.norms import hinf_norm
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, with_fields, with_sample_time
from .._tracing.control import over_batch, when
from .._tracing.derivatives import constant
from .._tracing.failures import guarded
from .._tracing.known import at_once, is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import Finished, with_entry_points
from .arguments import known_weights
from .context import Context
from .continuous import Continuous, stated_controller, stated_poles
from .figures import Guarantee, Robustness, Shaping, Stats
from .padding import leading, padded_controller, unpadded
from .response import Response, response_of
from .summary import message_of, rows_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


@with_entry_points
class Design(eqx.Module, Finished):
    """A controller and what it achieves. A pytree, so it passes through jit, vmap and grad.

    `h2_norm` and `hinf_norm` are those of weight·(closed_loop − target). Systems are assembled when
    asked for, since they are far larger than the coefficients that define them.
    """

    cost: Float[Array, ""]
    h2_norm: Float[Array, ""]
    lower_bound: Float[Array, ""]
    margins: Float[Array, " specs"]
    status: Int[Array, ""]
    stats: Stats
    # The parameterization counts time in samples, and the terms are as the user stated them.
    _youla: Youla
    _poles: PoleSet
    _terms: Terms
    _dt: float = eqx.field(static=True)
    _coefficients: Coefficients
    _hinf_norm: Float[Array, ""] | None
    # Negative or None until it has been computed.
    _global_lower_bound: Float[Array, ""] | None = None
    robustness: Robustness | None = None
    _regularized: Bool[Array, ""] | None = None
    _guarantee: Guarantee | None = None
    # What a design that starts from this one resumes from.
    _warm_start: WarmStart | None = None
    _lqg: Lqg | None = None
    _prices: Float[Array, " specs"] | None = None
    # From `certify`, over the controllers that meet the H2 and H∞ limits. Infinite if none does.
    _bound_with_limits: Float[Array, ""] | None = None
    # In continuous time, the parameterization and the poles are those of the bilinear image.
    _continuous: Continuous | None = None
    _shaping: Shaping | None = None

    @property
    def success(self) -> Bool[Array, "*batch"]:
        return self.status == Status.SUCCESS

    @property
    def plant(self) -> Plant:
        return with_sample_time(self._stated.plant, self._dt)

    @property
    def target(self) -> StateSpace | None:
        return with_sample_time(self._stated.target, self._dt)

    @property
    def specs(self) -> tuple[Term, ...]:
        """In the order of `margins`."""
        return self._terms.specs

    @property
    def norms(self) -> Float[Array, "*batch costs"]:
        """The norm in each of `costs`, without its factor. Otherwise `h2_norm` and `hinf_norm`."""
        if not self._terms.are_separate:
            return jnp.stack([self.h2_norm, self.hinf_norm], axis=-1)

        def measured(design: Design) -> Array:
            loop, (plant, _, _, terms) = design._measured_loop(), design._problem()
            norms = [norm_of(cast(Norm, term), loop, plant) for term in terms.costs]
            if (rate := design._rate) is not None:
                norms = [
                    own * term._unit(rate) for own, term in zip(norms, terms.costs, strict=True)
                ]
            return jnp.where(jnp.isfinite(design.cost), jnp.stack(norms), jnp.inf)

        return self._each(measured)

    @property
    def prices(self) -> Float[Array, "*batch specs"]:
        """How much the cost would fall for each unit by which a limit is relaxed.

        It is NaN for an equality, and where nothing was optimized or the design failed.
        """
        if self._prices is None:
            return jnp.full(self.margins.shape, jnp.nan)
        limits = jnp.array([spec._role is Role.LIMIT for spec in self.specs])
        known = self.success[..., None] & jnp.broadcast_to(limits, self.margins.shape)
        return jnp.where(known, self._prices, jnp.nan)

    @property
    def poles(self) -> Complex[Array, "*batch count"]:
        return self._each(lambda design: stated_poles(pole_values(design._poles), design._rate))

    @property
    def controller(self) -> StateSpace:
        """u = controller(x), or controller(y), with no implied minus sign."""
        return with_sample_time(self._each(Design._controller), self._dt)

    @property
    def closed_loop(self) -> StateSpace:
        """From w to z."""
        return self._system(closed_loop_of, Continuous.loop)

    @property
    def _error(self) -> StateSpace:
        """The system whose norms make the cost."""
        return self._system(error_of, Continuous.error)

    @property
    def _order(self) -> int:
        """The controller's, without assembling it."""
        return self._youla.controller_order(self._poles.count)

    @property
    def hinf_norm(self) -> Float[Array, "*batch"]:
        if self._hinf_norm is not None:
            return self._hinf_norm
        return self._each(lambda design: hinf_norm(design._error))

    @property
    def global_lower_bound(self) -> Float[Array, "*batch"]:
        """No stabilizing controller that meets `specs` costs less.

        It is the sum of each norm's own least value, until `certify` tightens it and takes in the
        H2 and H∞ limits. It is then infinite if no controller meets those. It is zero where none
        was proven, as for a design with no working controller.
        """
        if self._bound_with_limits is None:
            return self._bound_without_specs()
        return jnp.maximum(self._bound_without_specs(), self._bound_with_limits)

    def _bound_without_specs(self) -> Float[Array, "*batch"]:
        def bound(design: Design) -> Array:
            if design._terms.are_separate:
                plant, _, _, terms = constant(design._problem())
                return least_sum(terms.relaxed(plant).costs, plant)
            # The tolerance shapes only the controller, which is not wanted here.
            weights, tol = known_weights(design._problem().terms), np.float64(0)
            return synthesize(design._shaped(), weights, tol).lower_bound

        def known_or_new(design: Design) -> Array:
            known = design._global_lower_bound
            if known is None:
                return bound(design)
            return when(on_host(known) < 0, lambda: bound(design), known)

        known = self._global_lower_bound
        if known is None or not self._has_global_bound:
            known = self._each(known_or_new)
        return _consistent_bound(known, self.cost)

    @property
    def guarantee(self) -> Float[Array, ""] | None:
        """From `design_robust`: the most that any plant within its errors costs."""
        return None if self._guarantee is None else self._guarantee.cost

    @property
    def level(self) -> Float[Array, "*batch"] | None:
        """From `design_loop_shaping`: 1 over the shaped loop's margin for coprime factor errors."""
        return None if self._shaping is None else self._shaping.level

    @property
    def least_level(self) -> Float[Array, "*batch"] | None:
        """From `design_loop_shaping`: the least `level` that any controller has."""
        return None if self._shaping is None else self._shaping.least_level

    @property
    def response(self) -> Response:
        """The closed loop as a trainable module."""
        if self.cost.ndim or not is_concrete(self):
            return self._each(
                lambda own: response_of(own._context(), own._coefficients, own._dt, hidden=False)
            )
        with at_once():
            return response_of(self._context(), self._coefficients, self._dt, hidden=True)

    @property
    def message(self) -> str:
        """The status in words: the cause of a failure, and its remedy."""
        self._require_single("message")
        return message_of(self._unpadded())

    def simulate(self, w: Any, x0: Any = None, *, dt: Any = None) -> Trajectory:
        """Runs the plant under the controller. `w` has a row per sample.

        In continuous time, each row is held for `dt`.
        """
        self._require_single("simulate")
        return simulate(self.plant, self.controller, w, x0, dt)

    def plot(self) -> "Figure":
        """A one-page overview."""
        self._require_single("plot")
        return plot_overview(self)

    def __repr__(self) -> str:
        return summary_of(self, self._summary)

    def _summary(self) -> list[tuple[str, str]]:
        return rows_of(self._unpadded()) if math.isfinite(self.cost) else []

    @property
    def _has_global_bound(self) -> bool:
        known = self._global_lower_bound
        return known is not None and is_concrete(known) and not (np.asarray(known) < 0).any()

    @property
    def _is_mixed(self) -> bool:
        """Unless one weight is known to be zero."""
        h2, hinf = self._terms.weights()
        return hinf is not None and (not is_concrete(h2) or bool(np.any(h2)))

    @property
    def _is_too_large_to_certify(self) -> bool:
        return channels_of(self._youla.plant, self._youla.weight) > MAX_CHANNELS

    @property
    def _basis_size(self) -> int | None:
        """With which `certify` bounds separate costs and limits. None past its size limit."""
        plant, weight, terms = self._youla.plant, self._youla.weight, self._terms
        peaks = []
        for term in terms.relaxed(plant).costs + terms.norm_bounds:
            if cast(Norm, term)._is_hinf:
                rows, columns = map(len, term._channels(plant)[:2])
                own = term.weight if isinstance(term, Norm) else weight
                peaks.append((rows if own is None else max(own.D.shape[-2], rows), columns))
        return basis_size(plant.B.shape[-1] * self._youla.whiten.shape[-2], peaks)

    @property
    def _stated(self) -> Continuous | Youla:
        """What has the plant, target and weight in the user's time domain."""
        return self._continuous or self._youla

    @property
    def _rate(self) -> Float[Array, "*batch"] | None:
        image = self._youla.plant._image
        return None if image is None else image.rate

    def _problem(self) -> Problem:
        """As the core sees it."""
        youla, terms = self._youla, self._terms.in_samples(self._dt or 1.0)
        terms = terms if self._rate is None else terms.in_image(self._rate)
        return Problem(youla.plant, youla.target, youla.weight, terms)

    def _measured_loop(self) -> StateSpace:
        """In the realization that gave the cost, with time as the core sees it."""
        assemble = closed_loop_of if self._terms.are_convex else loop_closed_by
        return assemble(self._youla, self._poles.sections(), self._coefficients)

    def _controller(self) -> StateSpace:
        controller = padded_controller(self._youla, self._poles, self._coefficients)
        return stated_controller(controller, self._youla.plant)

    def _shaped(self) -> Plant:
        """The plant whose output is the error."""
        return shape_error(self._youla.plant, self._youla.target, self._youla.weight)

    def _context(self) -> Context:
        constraints = self._problem().terms.equalities(self._youla.plant)
        return Context(self._youla, self._poles, constraints, self._continuous)

    def _unpadded(self, used: int | None = None) -> "Design":
        """For one design, whose number of poles in use is given or known."""
        if self._poles.used is None:
            return self
        used = int(self._poles.used) if used is None else used
        youla, poles, H = unpadded(self._youla, self._poles, self._coefficients, used)
        stats = self.stats
        if stats.learning is not None:
            path = leading(stats.learning.poles, poles.count, axis=1)
            stats = stats._replace(learning=stats.learning._replace(poles=path))
        return with_fields(self, stats=stats, _youla=youla, _poles=poles, _coefficients=H)

    def _system(
        self, assemble: Callable[..., StateSpace], undo: Callable[..., StateSpace]
    ) -> StateSpace:
        def of_one(own: Design) -> StateSpace:
            context = Context(own._youla, own._poles, (), own._continuous)
            return context.stated(assemble, undo, own._poles.sections(), own._coefficients)

        return with_sample_time(self._each(of_one), self._dt)

    def _each(self, function: Callable[["Design"], T]) -> T:
        """For each member of a batch. One that failed has a zero derivative."""

        def of_one(design: Design) -> T:
            both = guarded(lambda own: (function(own), own.success), lambda both: both[1], design)
            return both[0]

        return over_batch(of_one, self.cost.ndim)(self)

    def _require_single(self, name: str) -> None:
        require_single(self.cost.shape, name)


def design_of(solution: Solution, loop: NominalLoop, stated: Terms, dt: float) -> Design:
    names = ("cost", "h2_norm", "lower_bound", "margins", "status")
    stats = Stats(solution.steps, solution.history, solution.pole_history)
    figures = {name: getattr(solution, name) for name in names}
    return Design(
        **_as_jax_arrays(figures | {"stats": stats, "_hinf_norm": solution.hinf_norm}),
        _youla=loop.youla,
        _poles=solution.poles,
        _terms=stated,
        _dt=dt,
        _coefficients=solution.coefficients,
        _regularized=loop.regularized,
        _warm_start=solution.warm_start,
        _lqg=loop.lqg,
        _prices=solution.prices,
    )


@compiled
def _as_jax_arrays(tree: Any) -> Any:
    """In one call, which is quicker than a transfer for each."""
    return tree


@compiled
def _consistent_bound(bound: Array, attained: Array) -> Array:
    """`bound`, or zero if a cost that was attained refutes it, or there is none to compare with."""
    holds = jnp.isfinite(attained) & (bound <= attained * (1 + agreement()))
    return constant(jnp.where(holds, jnp.minimum(bound, attained), 0))


def as_design(design: Any, *, usable: bool = True) -> Design:
    """One design with known values and no padding. `usable` asks for a working controller."""
    if not isinstance(design, Design):
        raise TypeError(f"design is a {type(design).__name__}. Pass what spajax.design returned.")
    require_one_known(design)
    if usable and not math.isfinite(design.cost):
        raise ValueError(f"design has no working controller: {design.message}")
    return design._unpadded()
