"""What the plots share. Each returns its axes, and matplotlib loads on first use."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from jaxtyping import Array

from .._problem.problem import Terms
from .._problem.term import Term
from .._systems.plant import Plant
from .._systems.statespace import StateSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MAX_LINES = 6
_MAX_TICKS = 7
FREQUENCY_LABEL = "frequency (radians per unit of time)"


class Plotted(Protocol):
    """What the plots read of a `Design`, which imports them."""

    @property
    def plant(self) -> Plant: ...
    @property
    def target(self) -> StateSpace | None: ...
    @property
    def specs(self) -> tuple[Term, ...]: ...
    @property
    def poles(self) -> Array: ...
    @property
    def closed_loop(self) -> StateSpace: ...
    @property
    def controller(self) -> StateSpace: ...
    @property
    def cost(self) -> Array: ...
    @property
    def lower_bound(self) -> Array: ...
    @property
    def stats(self) -> Any: ...
    @property
    def _youla(self) -> Any: ...
    @property
    def _terms(self) -> Terms: ...
    @property
    def _shaping(self) -> Any: ...
    @property
    def _error(self) -> StateSpace: ...
    def _require_single(self, name: str) -> None: ...


class PlottedNetwork(Protocol):
    """The same for a `LocalDesign`."""

    @property
    def cost(self) -> Array: ...
    @property
    def node_costs(self) -> Array: ...
    @property
    def radius(self) -> int: ...
    @property
    def speed(self) -> float: ...
    @property
    def poles(self) -> Array | None: ...
    @property
    def _layout(self) -> Any: ...
    def response(self, node: int, steps: int = ...) -> Any: ...
    def _require_single(self, name: str) -> None: ...


def pyplot() -> Any:
    import matplotlib.pyplot

    return matplotlib.pyplot


def axes_for(design: Plotted, ax: "Axes | None") -> "Axes":
    if not hasattr(design, "lower_bound"):
        raise TypeError(f"design is a {type(design).__name__}. Pass what spajax.design returned.")
    design._require_single("a plot")
    return given_or_new(ax)


def given_or_new(ax: "Axes | None") -> "Axes":
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def add_legend(ax: "Axes") -> None:
    """Beside the axes, where it covers nothing, if the figure makes room for it."""
    if ax.figure.figure.get_layout_engine() is not None:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    else:
        ax.legend(fontsize="small")


def thin_ticks(*axes: Any) -> None:
    """For "symlog" axes, on which a label for every decade would not fit."""
    for axis in axes:
        linear, (low, high) = axis.get_transform().linthresh, axis.get_view_interval()
        below, above = (int(np.log10(max(end / linear, 1))) for end in (-low, high))
        stride = 1 + (below + above + 2) // _MAX_TICKS
        sizes = linear * 10.0 ** np.arange(stride - 1, max(below, above) + 1, stride)
        axis.set_ticks([tick for tick in (*-sizes[::-1], 0, *sizes) if low <= tick <= high])
