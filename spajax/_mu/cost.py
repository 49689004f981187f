"""The structured singular value as a cost."""

from typing import Any, ClassVar

import equinox as eqx

from .._problem.functions import ConvexFunction
from .._problem.norms import HinfCost, NormCost, part_of
from .._problem.term import ClosedLoop, Term
from .._systems.blocks import Block, as_blocks
from .._systems.norms import Peak
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, in_samples, with_sample_time
from .._tracing.settings import with_entry_points
from .analysis import upper_of
from .scaled_peak import ScaledPeak
from .structure import Structure, size_fault, structure_for


@with_entry_points
class MuCost(NormCost):
    """`factor` times the peak of μ for T[outputs, inputs], for `design(costs=...)` and `evaluate`.

    `blocks` are those of `mu`, such as `plant.blocks`. The term's value is the upper bound that
    `mu` proves. It is not convex, so a design finds a local minimum.

    Example:
        >>> plant = spajax.Plant(0.5, 1, [[0.2, 1]], [[1], [0.1]])
        >>> costs = [spajax.MuCost([spajax.Block()])]
        >>> print(f"{spajax.evaluate(plant, -0.5, costs=costs).cost:.3f}")
        0.300
    """

    blocks: tuple[Block, ...] = eqx.field(static=True)
    _is_hinf: ClassVar[bool] = True
    _is_convex: ClassVar[bool] = False

    def __init__(
        self, blocks: Any, factor: Any = 1.0, *, outputs: Any = None, inputs: Any = None
    ) -> None:
        super().__init__(factor, outputs=outputs, inputs=inputs)
        self.blocks = as_blocks(blocks)

    def _structure(self, plant: Plant) -> Structure:
        return self._structure_for(tuple(map(len, self._channels(plant)[:2])))

    def _structure_for(self, shape: tuple[int, ...]) -> Structure:
        return structure_for(self.blocks, shape, f"the loop of {self._label()}")

    def _check(self, plant: Plant) -> None:
        if fault := size_fault(self._structure(plant), len(plant.A), "plant"):
            raise ValueError(f"{fault}. Reduce the plant.")

    def _size_fault(self, plant: Plant, order: int) -> str | None:
        return size_fault(self._structure(plant), order, "plant and controller together")

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        return ScaledPeak(self._system(loop), self._structure(loop.plant))

    def _norm(self, part: StateSpace, plant: Plant) -> Peak:
        return upper_of(part, self._structure(plant))

    def _part(self, loop: StateSpace) -> StateSpace:
        """Its channels of a closed loop in the user's time domain."""
        return with_sample_time(part_of(self, in_samples(loop)), loop.dt)

    def _relaxed(self, plant: Plant) -> Term:
        """μ is at least the gain of the last block's own channels, if that is full and complex."""
        last, (outputs, inputs, _) = self._structure(plant).blocks[-1], self._channels(plant)
        factor = 0.0 if last.real or last.repeated else self.factor
        return HinfCost(factor, outputs=outputs[-last.size[1] :], inputs=inputs[-last.size[0] :])
