"""What `design_local` returns."""

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._linalg.safe import all_finite
from .._plots.networks import plot_spacetime
from .._poles.sets import PoleSet
from .._solvers.learning import PoleHistory
from .._status import Status, require_single, summary_of
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .._tracing.settings import Finished, with_entry_points
from .controller import DistributedController, as_node, as_states
from .diagnosis import explain, missing_poles
from .layout import ABSENT, Layout
from .network import Network
from .responses import NetworkTrajectory, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LocalResponse(NamedTuple):
    """To a unit disturbance at each of a node's states, from the sample at which it arrives.

    `states` and `inputs` are those within reach, nearest first. All others stay at zero.
    """

    states: Int[np.ndarray, " n"]
    inputs: Int[np.ndarray, " p"]
    x: Float[Array, "steps n own"]
    u: Float[Array, "steps p own"]


@with_entry_points
class LocalDesign(eqx.Module, Finished):
    """A distributed controller and what it achieves. A pytree, so it passes through jit and grad.

    The squares of `node_costs`, which are the H2 norms from each node's disturbances, add up to
    that of `cost`. A node that failed has an infinite cost, and no response.
    """

    cost: Float[Array, ""]
    status: Int[Array, ""]
    node_costs: Float[Array, " nodes"]
    node_status: Int[Array, " nodes"]
    _prices: Float[Array, " n"]
    network: Network
    controller: DistributedController
    _poles: PoleSet | None
    learning: PoleHistory | None

    @property
    def success(self) -> Bool[Array, "*batch"]:
        return self.status == Status.SUCCESS

    @property
    def radius(self) -> int:
        return self._layout.locality.radius

    @property
    def input_radius(self) -> int:
        return self._layout.locality.input_radius

    @property
    def speed(self) -> float:
        return self._layout.locality.speed

    @property
    def poles(self) -> Complex[Array, " count"] | None:
        """Without those at zero that a finite speed adds."""
        self._require_single("poles")
        return None if self._poles is None else compiled(PoleSet.values)(self._poles)

    @property
    def missing_poles(self) -> Complex[np.ndarray, " count"]:
        """The modes that locality forces, and that `poles` lacks."""
        self._require_single("missing_poles")
        poles = np.zeros(0) if self._poles is None else np.asarray(self.poles)
        return missing_poles(self.network, self._layout, np.asarray(self.node_status), poles)

    @property
    def message(self) -> str:
        """The status in words: which nodes failed, the cause, and its remedy."""
        self._require_single("message")
        status = Status(int(self.status))
        if status in (Status.SUCCESS, Status.UNSTABLE_POLE, Status.MISSING_CONJUGATE):
            return status.message
        total = self.network._pattern.nodes_in_use()
        return explain(np.asarray(self.node_status), total, self.missing_poles)

    def response(self, node: int, steps: int = 50) -> LocalResponse:
        """The first `steps` taps of the columns of Φx and Φu that belong to `node`."""
        self._require_single("response")
        index, row = self._layout.place_of(as_node(node, self._layout))
        local = self._layout.groups[index].rows(row)
        own, states, inputs = (np.flatnonzero(part != ABSENT) for part in local[1:4])
        taps = self.controller._responses.system_at(index, row).impulse_response(steps)[..., own]
        x, u = taps[:, states], taps[:, local.shape.states + inputs]
        return LocalResponse(
            np.asarray(local.states[states]), np.asarray(local.inputs[inputs]), x, u
        )

    def simulate(self, w: Any, x0: Any = None) -> NetworkTrajectory:
        """Runs the network under the controller. `w` has a row per sample."""
        self._require_single("simulate")
        network, layout, pattern = self.network, self._layout, self._layout.pattern
        return guarded(
            simulate,
            all_finite,
            (network.A_values, network.B_values),
            (pattern.rows, pattern.columns()),
            self.controller._responses,
            as_states(w, "w", layout, rows=True),
            as_states(np.zeros(pattern.states) if x0 is None else x0, "x0", layout, rows=False),
        )

    def plot(self) -> "Figure":
        """How a disturbance at the dearest node spreads."""
        return cast("Figure", plot_spacetime(self).figure)

    def __repr__(self) -> str:
        return summary_of(self, self._summary)

    def _summary(self) -> list[tuple[str, str]]:
        sizes = self._layout.neighbourhoods.states.sizes()
        rows = [
            ("network", self.network._sizes()),
            ("locality", f"{self._layout.locality}; up to {sizes.max():,} states respond"),
        ]
        if self._poles is None:
            rows.append(("poles", "free: the optimum under this locality"))
        else:
            radii = np.abs(np.asarray(self.poles))
            rows.append(("poles", f"{len(radii)}, radius {radii.max(initial=0):.6g}"))
        if self.success:
            costs = np.asarray(self.node_costs)
            rows.insert(0, ("cost", f"{self.cost:.8g}  (H2)"))
            rows.append(("dearest node", f"{costs.argmax()}, at {costs.max():.6g}"))
        return rows

    @property
    def _layout(self) -> Layout:
        return self.controller._layout

    def _require_single(self, name: str) -> None:
        require_single(self.cost.shape, name)
