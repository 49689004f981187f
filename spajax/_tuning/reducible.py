"""The controllers of each lower order that a design's own gives, and what they achieve."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._analysis.evaluation import arguments_of, problem_of, remeasure
from .._analysis.guarantee import with_guarantee
from .._analysis.shaping import shaped_plant, whole_controller, with_level
from .._design.plan import horizon_at
from .._design.result import Design
from .._problem.error_norms import norm_costs
from .._problem.problem import Problem, Terms
from .._systems.bilinear import own_image
from .._systems.connect import closed_by
from .._systems.feedback import sensed_path, sensitivities
from .._systems.realization import Balanced, Matrices, balanced, matrices_of, spectral_radius
from .._systems.statespace import StateSpace, in_samples, with_sample_time
from .family import OperatingPoint, bare_loop
from .task import as_task
from .truncation import loop_balancing

# Tuning gets this many evaluations, and fewer past a loop of this order, up to the largest.
_STEPS, _SMALL_LOOP, _LARGEST_LOOP = 1_200, 20, 60
# A tenth of the usual `max_loss`.
_TOL = 1e-3


def price(design: Design) -> float:
    figures = (design.guarantee, design.level, design.cost)
    return float(next(own for own in figures if own is not None))


class Trial(NamedTuple):
    controller: Matrices
    # It may have idle states besides.
    design: Design

    @property
    def order(self) -> int:
        return len(self.controller.A)


class Reducible:
    """A design's controller less its loop-shaping weights. A trial may cost up to `ceiling`."""

    def __init__(self, design: Design, ceiling: float) -> None:
        self._design, self._ceiling, self._dt = design, ceiling, design._dt
        self._problem, controller, self.in_weights = _without_weights(design)
        own = balanced(controller)
        self.unstable, self.order = own.unstable, len(own.matrices.A)
        self.plant_order, self._forms = len(self._problem.plant.A), [own]
        if self.order > self.unstable:
            self._forms.insert(0, _in_loop(own, self._problem))

    @functools.cached_property
    def _horizon(self) -> int:
        """Tuning should leave the loop about as fast as it is."""
        return horizon_at(-np.log(max(spectral_radius(self._design._measured_loop().A), 0.5)), 64)

    def accepts(self, trial: Trial) -> bool:
        return bool(trial.design.success) and price(trial.design) <= self._ceiling

    def may_stabilize(self, order: int) -> bool:
        """A test on the host, which is far quicker than a measurement."""
        G = sensed_path(self._problem.plant)
        for controller in self._truncations(order):
            try:
                poles = np.linalg.eigvals(sensitivities(G, controller).at_input.A)
            except np.linalg.LinAlgError:
                continue
            if np.all(np.abs(poles) < 1 if self._dt else np.real(poles) < 0):
                return True
        return False

    def truncated(self, order: int, padded: int, *, any_will_do: bool = False) -> Trial:
        """The best of that order, or the first that it accepts."""
        trials = []
        for controller in self._truncations(order):
            trials.append(self.measured(controller, padded))
            if any_will_do and self.accepts(trials[-1]):
                break
        return min(trials, key=self._rank)

    def can_polish(self, order: int) -> bool:
        """A guarantee is no term that `tune` could keep, and μ would take minutes."""
        is_plain = self._design._guarantee is None and self._problem.terms.are_convex
        return is_plain and self.plant_order + order <= _LARGEST_LOOP

    def polished(self, trial: Trial, padded: int) -> Trial:
        start, is_idle = self._padded(trial.controller, padded), np.arange(padded) >= trial.order
        rows = is_idle | (np.arange(padded) < self.unstable)
        frozen = {
            "A": rows[:, None] | is_idle[None],
            "B": np.broadcast_to(is_idle[:, None], start.B.shape),
            "C": np.broadcast_to(is_idle[None], start.C.shape),
        }
        steps = int(_STEPS * min(_SMALL_LOOP / (self.plant_order + padded), 1) ** 2)
        options = {"frozen": frozen, "restarts": 0, "max_steps": steps, "tol": _TOL, "throw": False}
        points, problem = [OperatingPoint(self._problem.plant, None)], arguments_of(self._problem)
        problem["horizon"] = self._horizon
        task = as_task(points, start.system(self._dt), problem, **options)
        best, kept = task.searched(task.family())[0], np.eye(trial.order, padded)
        controller = matrices_of(task.structure(best.x)).project(kept, kept.T)
        if not all(np.isfinite(matrix).all() for matrix in controller):
            return trial
        shared = trial.design._order - self.in_weights
        return min(trial, self.measured(controller, shared), key=self._rank)

    def measured(self, controller: Matrices, padded: int) -> Trial:
        design, own = self._design, self._padded(controller, padded)
        if design._shaping is not None:
            shaping = design._shaping._replace(K=own.system(1.0))
            whole = matrices_of(whole_controller(shaping))
            return Trial(controller, with_level(remeasure(design, whole), shaping))
        result, known = remeasure(design, own), design._guarantee
        if known is not None:
            result = with_guarantee(result, known.error_A, known.error_B)
        return Trial(controller, result)

    def _rank(self, trial: Trial) -> tuple[bool, bool, float]:
        return not self.accepts(trial), not trial.design.success, price(trial.design)

    def _truncations(self, order: int) -> Iterator[Matrices]:
        for form in self._forms:
            for method in _methods(self._design):
                try:
                    yield method(form, order)
                except np.linalg.LinAlgError:
                    # Under weights, the dropped states need not have a steady state.
                    continue

    def _padded(self, controller: Matrices, order: int) -> Matrices:
        (A, B, C, D), rate = controller, self._design._rate
        extra, none = (0, order - len(A)), (0, 0)
        idle = (0 if rate is None else -float(rate)) * np.diag(np.arange(order) >= len(A))
        return Matrices(
            np.pad(A, extra) + idle, np.pad(B, (extra, none)), np.pad(C, (none, extra)), D
        )


def _without_weights(design: Design) -> tuple[Problem, StateSpace, int]:
    """The problem of the part that is reduced, that part, and how many states the weights have."""
    if (shaping := design._shaping) is None:
        return problem_of(design), design.controller, 0
    plant = shaped_plant(in_samples(design.plant), shaping.W1, shaping.W2)
    level = Terms(norm_costs(np.float64(0), np.float64(1)))
    plant, controller = with_sample_time(plant, design._dt), with_sample_time(shaping.K, design._dt)
    return Problem(plant, None, None, level), controller, shaping.W1.order + shaping.W2.order


def _in_loop(own: Balanced, problem: Problem) -> Balanced:
    """With its stable states balanced in the loop, or as they are if rounding spoils that."""
    filters = in_samples(problem.target), in_samples(problem.weight)
    plant = bare_loop(in_samples(problem.plant), *filters).generalized_plant()
    loop, k = closed_by(plant, own.matrices.system(1.0)), own.unstable
    # The bilinear map keeps both Gramians.
    loop = loop if problem.plant.dt else own_image(loop)[0]
    left, right = (np.eye(len(own.matrices.A)) for _ in range(2))
    left[k:, k:], right[k:, k:] = loop_balancing(loop, len(left) - k)
    if not np.isfinite(left + right).all():
        return own
    matters = left.any(axis=1)
    return own._replace(matrices=own.matrices.project(left[matters], right[:, matters]))


def _methods(design: Design) -> list[Callable[[Balanced, int], Matrices]]:
    """A continuous controller's fast modes are best residualized, but an H2 term may forbid the
    feedthrough that this adds."""
    keeps_dc = bool(design._context().constraints)
    if design._dt:
        return [Balanced.residualized if keeps_dc else Balanced.truncated]
    return [Balanced.truncated_at_dc if keeps_dc else Balanced.truncated, Balanced.residualized]
