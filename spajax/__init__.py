"""Differentiable control design in JAX, by system level synthesis with simple poles."""

from . import _interrupts  # noqa: F401 (first, so that Ctrl-C ends the command while JAX loads)
from ._analysis.certificate import certify
from ._analysis.evaluation import evaluate
from ._analysis.margins import stability_margins
from ._analysis.sampling import sample
from ._cache import cache_on_disk
from ._design.design import design
from ._design.response import Response
from ._design.result import Design
from ._files.archive import load, save
from ._files.c_header import export_c
from ._files.plants import read_plant
from ._mu.analysis import mu
from ._mu.cost import MuCost
from ._networks.design import design_local
from ._networks.network import Network
from ._networks.result import LocalDesign
from ._plots.frequency import plot_sensitivity, plot_singular_values
from ._plots.mu import plot_mu
from ._plots.networks import plot_radius, plot_spacetime
from ._plots.overview import plot_convergence, plot_poles
from ._plots.responses import plot_impulse, plot_step
from ._poles.selection import covering_radius, paper_poles, spiral
from ._problem.frequency_specs import DCGain, FrequencyGain
from ._problem.norms import H2Bound, H2Cost, HinfBound, HinfCost
from ._problem.time_specs import (
    ImpulseBounds,
    Overshoot,
    PeakToPeak,
    SettlingTime,
    StepBounds,
    StepMatching,
)
from ._recipes.loop_shaping import design_loop_shaping
from ._recipes.robust import design_robust
from ._recipes.tracking import design_tracking
from ._solvers.learning import Learning
from ._status import DesignError, Status
from ._systems.blocks import Block
from ._systems.connect import close_loop
from ._systems.discretize import tustin, zoh
from ._systems.equations import solve_lyapunov, solve_riccati
from ._systems.norms import h2_norm, hinf_norm
from ._systems.plant import Plant
from ._systems.statespace import StateSpace
from ._systems.windup import with_anti_windup
from ._tuning.pid import PID
from ._tuning.reduction import reduce_controller
from ._tuning.result import Tuned
from ._tuning.tune import tune
from ._version import __version__

__all__ = [
    "PID",
    "Block",
    "DCGain",
    "Design",
    "DesignError",
    "FrequencyGain",
    "H2Bound",
    "H2Cost",
    "HinfBound",
    "HinfCost",
    "ImpulseBounds",
    "Learning",
    "LocalDesign",
    "MuCost",
    "Network",
    "Overshoot",
    "PeakToPeak",
    "Plant",
    "Response",
    "SettlingTime",
    "StateSpace",
    "Status",
    "StepBounds",
    "StepMatching",
    "Tuned",
    "__version__",
    "cache_on_disk",
    "certify",
    "close_loop",
    "covering_radius",
    "design",
    "design_local",
    "design_loop_shaping",
    "design_robust",
    "design_tracking",
    "evaluate",
    "export_c",
    "h2_norm",
    "hinf_norm",
    "load",
    "mu",
    "paper_poles",
    "plot_convergence",
    "plot_impulse",
    "plot_mu",
    "plot_poles",
    "plot_radius",
    "plot_sensitivity",
    "plot_singular_values",
    "plot_spacetime",
    "plot_step",
    "read_plant",
    "reduce_controller",
    "sample",
    "save",
    "solve_lyapunov",
    "solve_riccati",
    "spiral",
    "stability_margins",
    "tune",
    "tustin",
    "with_anti_windup",
    "zoh",
]
