"""The measurements of the benchmark. Each runs in a process of its own, and prints JSON."""

import functools
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg

import spajax
from spajax._tracing import disk, programs

from . import networks, transformed_workloads
from .problems import chain, converter, satellite
from .timing import Figures, timed


def problem(plant: int | str, poles: int) -> tuple[spajax.Plant, Any, Any]:
    """The converter, or a chain of that length, with its poles and target."""
    if isinstance(plant, int):
        return chain(plant), spajax.spiral(poles), None
    model, target = converter()
    return model, np.concatenate([[0, 0.9, 0.988, 0.995, 0.999], spajax.spiral(poles - 5)]), target


def design(
    plant: int | str, poles: int, hinf: float = 0, tol: float = 1e-4, assemble: bool = True
) -> Figures:
    """From the plant to the controller's matrices, through the checks of an ordinary call."""
    model, chosen, target = problem(plant, poles)

    def work() -> tuple[spajax.Design, spajax.StateSpace | None]:
        result = spajax.design(model, chosen, hinf=hinf, target=target, tol=tol)
        return result, result.controller if assemble else None

    (result, _), figures = timed(work)
    bounds = {"cost": float(result.cost), "lower_bound": float(result.lower_bound)}
    return figures | bounds | {"steps": int(result.stats.steps)}


def pure_hinf() -> Figures:
    """Output feedback with few coefficients, where the objective is at its least smooth."""
    plant, poles = satellite(sensed=True), spajax.spiral(6)
    result, figures = timed(lambda: spajax.design(plant, poles, h2=0, hinf=1))
    return figures | {"steps": int(result.stats.steps)}


def _cost_slope() -> jax.Array:
    def cost(scale: jax.Array) -> jax.Array:
        plant = spajax.Plant(scale * satellite().A, satellite().B)
        return spajax.design(plant, spajax.spiral(8), hinf=1, throw=False).cost

    return jax.jit(jax.grad(cost))(1.0)


def _sensed_cost_slope() -> jax.Array:
    def cost(plant: spajax.Plant) -> jax.Array:
        return spajax.design(plant, hinf=1, throw=False).cost

    return jax.jit(jax.grad(cost))(satellite(sensed=True)).A


def _tracking() -> spajax.Design:
    motor = spajax.zoh(([[0, 1], [0, -2]], [0, 3], [1, 0]), 0.1)
    return spajax.design_tracking(
        motor, step=2, max_input=8, overshoot=0.1, settling_time=2.5, max_order=4
    )


# Whether the satellite has sensors, and the arguments of `design`.
DIRECT_CALLS: dict[str, tuple[bool, Figures]] = {
    "H2": (False, {}),
    "H∞, output feedback": (True, {"h2": 0, "hinf": 1}),
    "Mixed, 8 poles": (False, {"poles": 8, "hinf": 1}),
    "Mixed, automatic": (False, {"hinf": 1}),
    "H2, 4 learned poles": (False, {"poles": 4, "learn_poles": True}),
}


def _controller(task: str, plant: spajax.Plant | None = None) -> spajax.StateSpace:
    sensed, options = DIRECT_CALLS[task]
    poles = {"poles": spajax.spiral(options["poles"])} if "poles" in options else {}
    given = satellite(sensed=sensed) if plant is None else plant
    return spajax.design(given, **options | poles, throw=plant is None).controller


FIRST_CALLS: dict[str, Callable[[], Any]] = {
    **{task: functools.partial(_controller, task) for task in DIRECT_CALLS},
    "`design_tracking`": lambda: _tracking().controller,
    "`jit(grad(cost))`, mixed": _cost_slope,
    "`jit(grad(cost))`, mixed, automatic, output feedback": _sensed_cost_slope,
}


def first_call(task: str, cache: str) -> Figures:
    spajax.cache_on_disk(cache)
    start = time.perf_counter()
    jax.block_until_ready(FIRST_CALLS[task]())
    return {"first": time.perf_counter() - start}


def compiling(task: str, way: str, cache: str) -> Figures:
    """A first call, in one of the `WAYS` of compilation.py."""
    spajax.cache_on_disk(cache)
    if way != "as it is":
        programs.rehearse = lambda: None
        disk.use(None)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    start = time.perf_counter()
    if way == "plain jit":
        plant = satellite(sensed=DIRECT_CALLS[task][0])
        traced = jax.jit(functools.partial(_controller, task)).trace(plant)
        options = programs.compiler_options(programs.operations(traced.jaxpr.jaxpr))
        jax.block_until_ready(traced.lower().compile(options)(plant))
    else:
        jax.block_until_ready(_controller(task))
    return {"first": time.perf_counter() - start}


def settling(radius: float, hinf: float) -> Figures:
    """A chain whose slowest mode, and one pole, are at `radius`."""
    base = chain(10)
    plant = spajax.Plant(base.A * radius / 0.95, base.B)
    poles = np.append(spajax.spiral(8), [radius, 0])
    return timed(lambda: spajax.design(plant, poles, hinf=hinf).controller)[1]


def gradient(plant: int, poles: int, hinf: float, differentiate: bool) -> Figures:
    model, chosen, _ = problem(plant, poles)

    def cost(model: spajax.Plant) -> jax.Array:
        return spajax.design(model, chosen, hinf=hinf, throw=False).cost

    compiled = jax.jit(jax.value_and_grad(cost) if differentiate else cost)
    return timed(lambda: compiled(model))[1]


def small_plants(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, 4, 4))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    return A, rng.normal(size=(count, 4, 2))


def batch(count: int) -> Figures:
    poles = spajax.spiral(4)

    def one(A: jax.Array, B: jax.Array) -> tuple[jax.Array, spajax.StateSpace]:
        result = spajax.design(spajax.Plant(A, B), poles, throw=False)
        return result.status, result.controller

    compiled, plants = jax.jit(jax.vmap(one)), jax.device_put(small_plants(count))
    (status, _), figures = timed(lambda: compiled(*plants))
    if status.any():
        raise RuntimeError("a design in the batch failed")
    return figures


def riccati_loop(count: int) -> Figures:
    plants = list(zip(*small_plants(count), strict=True))
    return timed(
        lambda: [scipy.linalg.solve_discrete_are(*p, np.eye(4), np.eye(2)) for p in plants]
    )[1]


def riccati(plant: int) -> Figures:
    A, B = (np.asarray(matrix) for matrix in (chain(plant).A, chain(plant).B))
    X, figures = timed(
        lambda: scipy.linalg.solve_discrete_are(A, B, np.eye(plant), np.eye(B.shape[1]))
    )
    return figures | {"cost": float(np.trace(X) ** 0.5)}


def cvxpy(plant: int | str, poles: int, hinf: float, solver: str, options: Figures) -> Figures:
    """`first` includes building the problem; `warm` is the time inside the solver alone."""
    from . import peers

    model, chosen, target = problem(plant, poles)
    start = time.perf_counter()
    if hinf:
        program = peers.mixed_program(model, chosen, 1, hinf, target)
    else:
        program = peers.h2_program(model, chosen)
    data, chain_of_reductions, inverse = program.problem.get_problem_data(
        solver, solver_opts=options
    )
    built = time.perf_counter()
    answer = chain_of_reductions.solve_via_data(program.problem, data, solver_opts=options)
    solved = time.perf_counter()
    program.problem.unpack_results(answer, chain_of_reductions, inverse)
    return {
        "first": solved - start,
        "warm": solved - built,
        "cost": peers.cost(program.system(), 1, hinf),
    }


def local(network: str, size: int, reach: Figures, poles: int | None, devices: int = 1) -> Figures:
    """From the `Network` to its checked controller, with that many `poles` at zero."""
    mesh = None
    if devices > 1:
        jax.config.update("jax_num_cpu_devices", devices)
        mesh = jax.make_mesh((jax.device_count(),), ("nodes",))
    model, chosen = getattr(networks, network)(size).network(), poles and [0] * poles
    result, figures = timed(lambda: spajax.design_local(model, chosen, **reach, mesh=mesh))
    return figures | {"cost": float(result.cost)}


def local_peer(peer: str, network: str, size: int, reach: Figures, poles: int | None) -> Figures:
    """One run, since these compile nothing."""
    from . import network_peers as peers

    model, masks = getattr(networks, network)(size), peers.Reach(**reach)
    start, taps, figures = time.perf_counter(), masks.taps() + (poles or 0), {}
    if poles is None:
        problems = peers.columns(model, masks)
        if peer == "by column":
            problems = (node._replace(own=own) for node in problems for own in node.own[:, None])
        square = sum(peers.riccati_costs(problem, taps).sum() for problem in problems)
    else:
        solve = peers.fir_by_column if peer == "by column" else peers.fir_whole
        runs = [(p.value, p.solver_stats.solve_time) for p in solve(model, masks, taps, "CLARABEL")]
        square, figures["in_solver"] = np.sum(runs, axis=0)
    return figures | {"warm": time.perf_counter() - start, "cost": square**0.5}


WORKLOADS = (
    *(design, pure_hinf, first_call, compiling, settling, gradient, batch, local),
    *(riccati_loop, riccati, cvxpy, local_peer),
    *transformed_workloads.WORKLOADS,
)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    workload = {function.__name__: function for function in WORKLOADS}[sys.argv[1]]
    figures = workload(**json.loads(sys.argv[2]))
    unit = 1 if sys.platform == "darwin" else 1024
    figures["peak_bytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    device = jax.devices()[0]
    figures["device_peak_bytes"] = (device.memory_stats() or {}).get("peak_bytes_in_use")
    print(json.dumps(figures | {"device": f"{device.platform}: {device.device_kind}"}))
