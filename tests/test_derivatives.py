import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import POLES, assert_fit_for_a_gpu, impulse, nudged, random_plant, sensed_plant

import spajax
from experiments import peers
from spajax import Status
from spajax._linalg import lapack
from spajax._riccati.level_search import Weights
from spajax._riccati.synthesis import synthesize

pytestmark = pytest.mark.each_jax

UNSTABLE = random_plant(0, 1.3)
CHAIN = spajax.Network(0.9 * np.eye(4) + 0.2 * np.eye(4, k=1) + 0.1 * np.eye(4, k=-1), np.eye(4))


def relative_error(value, right):
    return np.linalg.norm(np.ravel(value) - np.ravel(right)) / np.linalg.norm(right)


def slope_error(function, step):
    f = jax.jit(lambda s: jax.jvp(function, (s,), (1.0,)))
    return relative_error(f(0.0)[1], (f(step)[0] - f(-step)[0]) / (2 * step))


def test_failed_members_add_nothing_to_a_shared_gradient():
    def member(mode, reach, pole, h2):
        design = spajax.design(spajax.Plant(mode, reach), [pole, 0.2], h2=h2, throw=False)
        loop = spajax.close_loop(spajax.Plant(mode + 0.01, 1), design.controller)
        used = design.cost + spajax.h2_norm(loop) + design.simulate(mode * jnp.ones(3)).z.sum()
        return jnp.where(design.success, used, 0), design.status

    def loss(mode, members):
        costs, statuses = jax.vmap(lambda own: member(mode, *own))(members)
        return costs.sum(), statuses

    good, gradient = [1, 0.5, 1], jax.jit(jax.value_and_grad(loss, has_aux=True))
    members = jnp.array([good, [0, 0.5, 1], [np.nan, 0.5, 1], [1, 1.5, 1], [1, 0.5, -1]])
    (_, statuses), slope = gradient(1.1, members)
    failures = [Status.NOT_STABILIZABLE, Status.NOT_FINITE, Status.UNSTABLE_POLE]
    assert statuses.tolist() == [0, *failures, Status.BAD_WEIGHTS]
    up, down = (gradient(1.1 + h, members)[0][0] for h in (1e-6, -1e-6))
    assert_allclose(slope, (up - down) / 2e-6, 1e-7)


def test_failed_norms_and_equations_have_a_zero_derivative():
    def results(a):
        system = spajax.StateSpace(a, 1, 1)
        riccati, lyapunov = spajax.solve_riccati(a, 0, 1, 1).X, spajax.solve_lyapunov(a, 1)
        return jnp.append(
            jnp.hstack([riccati, lyapunov]),
            jnp.stack([spajax.h2_norm(system), spajax.hinf_norm(system)]),
        )

    slopes = jax.jit(jax.vmap(jax.jacrev(results)))(jnp.array([0.5, 1.5]))
    assert_allclose(slopes, [[16 / 9, 16 / 9, 0.5 / 0.75**1.5, 4], np.zeros(4)], 1e-9)


@pytest.mark.slow
def test_an_unfinished_design_and_a_failed_network_have_a_zero_derivative():
    def unfinished(s):
        design = spajax.design(nudged(UNSTABLE, s), POLES, hinf=1, max_steps=3, throw=False)
        return design.cost, design.status

    slope, status = jax.grad(unfinished, has_aux=True)(0.0)
    assert status == Status.MAX_STEPS and slope == 0

    def loss(shift, factor):
        network = jax.tree.map(lambda leaf: factor * leaf + shift, CHAIN)
        design = spajax.design_local(network, radius=1, throw=False)
        return jnp.where(design.success, design.cost + design.simulate(np.eye(4)).x.sum(), 0)

    total = jax.jit(jax.grad(lambda s, factors: jax.vmap(loss, (None, 0))(s, factors).sum()))
    assert_allclose(total(0.0, jnp.array([1, np.nan])), total(0.0, jnp.ones(2)) / 2, 1e-12)


def used_design(s, plant, poles, **options):
    poles = None if poles is None else poles * (1 + s / 10)
    design = spajax.design(nudged(plant, s), poles, h2=1 + s, throw=False, **options)
    return design.cost + sum(jnp.sin(1 + part).sum() for part in jax.tree.leaves(design.controller))


def revealed_mode(s):
    """A square root of this Gramian has no second derivative."""
    A = 0.5 * jnp.eye(2) + s * jnp.eye(2, k=1)
    return spajax.h2_norm(spajax.StateSpace(A, [1, 1], jnp.array([1, s])))


def equations(s):
    P = nudged(UNSTABLE, s)
    X, gain, _ = spajax.solve_riccati(P.A, P.B, P.C.T @ P.C, P.D.T @ P.D)
    return jnp.sin(X).sum() + jnp.sin(gain).sum() + spajax.solve_lyapunov(P.A / 2, X).sum()


def pinned(s):
    return used_design(s, UNSTABLE, POLES[:3], specs=spajax.DCGain(s, outputs=0, inputs=0))


@pytest.mark.parametrize(
    "function",
    [
        lambda s: jax.lax.map(revealed_mode, s * jnp.ones(2)).sum(),
        equations,
        pytest.param(pinned, marks=pytest.mark.slow),
        pytest.param(lambda s: used_design(s, sensed_plant(0), None), marks=pytest.mark.slow),
    ],
    ids=["norm in a scan", "equations", "pinned and unstable", "automatic output feedback"],
)
def test_second_derivatives(function):
    # One program gives the Hessian and the gradient.
    both = jax.jit(jax.jacfwd(lambda s: (jax.grad(function)(s),) * 2, has_aux=True))
    assert_allclose(both(0.0)[0], (both(1e-5)[1] - both(-1e-5)[1]) / 2e-5, 1e-6)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_each_order_of_modes_is_right_or_refused(outer, inner):
    def norm(kind):
        return jax.jit(outer(inner(lambda a: kind(spajax.StateSpace(a, 1, 1)))))

    assert_allclose(norm(spajax.h2_norm)(0.5), 1.5 / 0.75**2.5, 1e-12)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        norm(spajax.hinf_norm)(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"hinf": 1}, {"learn_poles": True}], ids=str)
def test_second_derivatives_of_searches_are_refused(options):
    def cost(s):
        return spajax.design(nudged(UNSTABLE, s), POLES, throw=False, **options).cost

    with pytest.raises(NotImplementedError, match="Take differences of the gradient"):
        jax.eval_shape(jax.hessian(cost), 0.0)


@pytest.mark.slow
def test_the_motion_of_poles_that_were_learned_for_hinf_warns():
    def trace(part):
        def used(s):
            options = {"hinf": 1, "learn_poles": True, "throw": False}
            return part(spajax.design(nudged(UNSTABLE, s), POLES, **options))

        jax.eval_shape(jax.grad(used), 0.0)

    trace(lambda design: design.cost)
    with pytest.warns(UserWarning, match="can be 80% off") as caught:
        trace(lambda design: design.controller.D.sum())
    assert caught[0].filename == __file__


def outline(design):
    return jnp.concatenate([design.cost[None], design.controller.D.ravel(), abs(design.poles)])


def learned(s):
    return outline(spajax.design(nudged(UNSTABLE, s), POLES[:3], learn_poles=True, throw=False))


def automatic(s):
    return outline(spajax.design(nudged(random_plant(0), s), gain=np.zeros((2, 3)), throw=False))


def learned_network(s):
    network = jax.tree.map(lambda leaf: leaf * (1 + s * jnp.sin(jnp.arange(len(leaf)))), CHAIN)
    design = spajax.design_local(network, [0.1, 0.4], radius=1, learn_poles=True, throw=False)
    return jnp.hstack([design.cost, design.controller.to_statespace().D[0], abs(design.poles)])


def tuned_level(s):
    """The automatic poles of a mixed design are those of this controller's loop."""
    return synthesize(nudged(random_plant(1), s), Weights(1 + s, jnp.ones(())), 1e-4).controller.D


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "step", "allowed"),
    [
        (learned, 1e-3, 1e-4),
        (automatic, 1e-4, 1e-6),
        (learned_network, 1e-4, 1e-4),
        # The search for the level is too coarse for a shorter step.
        (tuned_level, 5e-2, 1e-2),
    ],
)
def test_chosen_poles_move_with_the_plant(function, step, allowed):
    assert slope_error(function, step) < allowed


@pytest.mark.slow
def test_a_mixed_controllers_slope_against_interior_points():
    poles = spajax.spiral(6)

    @jax.jit
    def slope(plant, tilt):
        def first_input(s):
            moved = spajax.Plant(plant.A + s * tilt, plant.B, plant.Bw)
            return spajax.design(moved, poles, hinf=1, throw=False).controller.D @ plant.Bw

        return jax.jacrev(first_input)(0.0)

    def by_interior_points(plant):
        program = peers.mixed_program(plant, np.asarray(poles), 1, 1)
        program.problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        return impulse(program.system(), 2)[1, 3:]

    for seed in (4, 6, 7, 12):
        rng = np.random.default_rng(seed)
        A, B, Bw, tilt = (rng.normal(size=(3, columns)) for columns in (3, 1, 2, 3))
        A, tilt = 0.9 * A / np.abs(np.linalg.eigvals(A)).max(), tilt / 10
        up, down = (by_interior_points(spajax.Plant(A + h * tilt, B, Bw)) for h in (0.02, -0.02))
        assert relative_error(slope(spajax.Plant(A, B, Bw), tilt), (up - down) / 0.04) < 1e-2


@pytest.mark.slow
def test_past_the_size_limit_only_the_cost_has_a_derivative():
    def design(a):
        plant = spajax.Plant(a * jnp.eye(32), np.eye(32))
        return spajax.design(plant, spajax.spiral(6), hinf=1, throw=False)

    assert jax.eval_shape(jax.grad(lambda a: design(a).cost), 0.5).shape == ()
    with pytest.raises(ValueError, match="6,144 coefficients.*only cost has a derivative"):
        jax.eval_shape(jax.grad(lambda a: design(a).controller.D.sum()), 0.5)


def test_a_batched_pipeline_lowers_well_for_a_gpu():
    def loss(s):
        flow = spajax.zoh((UNSTABLE.A + s, UNSTABLE.B, np.eye(3)), 1.0)
        plant = spajax.Plant.from_weights(flow.A, flow.B, (1 + s) * jnp.eye(3), np.eye(2))
        design = spajax.design(plant, POLES, throw=False)
        loop = spajax.close_loop(plant, design.controller)
        return design.cost + spajax.h2_norm(loop) + loop.step(jnp.ones(11), jnp.ones(3))[0].sum()

    assert_fit_for_a_gpu(jax.jit(jax.vmap(jax.grad(loss))).trace(jnp.zeros(2)))


@pytest.mark.parametrize("rank", [0, 2, 4])
def test_q_from_products_is_orthogonal_at_any_rank(rank):
    rng = np.random.default_rng(rank)
    A = rng.normal(size=(7, rank)) @ rng.normal(size=(rank, 4)) * np.logspace(-8, 8, 4)
    Q, R = map(np.asarray, lapack.qr(A, 7))
    assert_allclose(Q.T @ Q, np.eye(7), atol=1e-14)
    assert np.all(np.abs(Q[:, :4] @ R - A) <= 1e-14 * np.linalg.norm(A, axis=0))
