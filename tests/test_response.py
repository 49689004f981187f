import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from support import POLES, at, class_optimum, impulse, nudged, random_plant, random_target

import spajax
from experiments import peers

CIRCLE = np.exp(1j * np.array([0.1, 1, 2.5, np.pi]))


def response_for(plant, poles=POLES):
    return spajax.design(plant, poles, target=random_target(0)).response


def shaken(response, seed, size=1.0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: leaf + size * rng.normal(size=leaf.shape), response)


@pytest.mark.parametrize("radius", [0.8, 1.4])
def test_every_value_of_the_leaves_meets_the_sls_constraint(radius):
    plant = random_plant(0, radius)
    start = response_for(plant).with_trainable_poles()
    assert [leaf.shape for leaf in jax.tree.leaves(start)] == [(8, 3), (4,)]
    for seed in range(4):
        response = shaken(start, seed)
        loop = peers.closed(plant, response.controller)
        assert np.abs(np.linalg.eigvals(loop.A)).max() < 1
        for z in CIRCLE:
            phi_x, phi_u = at(response.phi_x, z), at(response.phi_u, z)
            assert_allclose(
                (z * np.eye(3) - plant.A) @ phi_x - plant.B @ phi_u, np.eye(3), atol=1e-10
            )
            expected = (plant.C @ phi_x + plant.D @ phi_u) @ plant.Bw + plant.Dzw
            assert_allclose([at(loop, z), at(response.closed_loop, z)], [expected] * 2, atol=1e-8)


def test_theta_is_orthonormal_and_responses_agree():
    start = response_for(random_plant(0))
    response = shaken(start, 0)
    energy = spajax.h2_norm(start.error) ** 2 + np.sum(response.theta**2)
    assert_allclose(spajax.h2_norm(response.error) ** 2, energy, 1e-10)
    samples = impulse(response.closed_loop, 8)
    assert_allclose(response.impulse_response(8), samples, atol=1e-12)
    assert_allclose(response.step_response(8), samples.cumsum(0), atol=1e-12)
    assert_allclose(response.frequency_response(1.0), at(response.closed_loop, np.exp(1j)), 1e-10)


def test_a_designs_response_is_that_design():
    design = spajax.design(random_plant(0, 1.4), POLES, hinf=1, target=random_target(0))
    for response in (design.response, design.response.with_trainable_poles()):
        assert_allclose(at(response.controller, 1j), at(design.controller, 1j), 1e-8)


@pytest.mark.parametrize("modes", [[0.1, 0.4, -0.6], [1.3, 0.4, 1], [0.7, 0.4, -0.6]])
def test_the_papers_residue_equations(modes):
    plant = random_plant(0, A=np.diag(modes) + np.eye(3, k=1))
    response = shaken(response_for(plant), 0)
    poles, orders, G, H = response.residues()
    assert_allclose(poles[:4], POLES)
    assert_allclose(H[4:], 0, atol=1e-9)
    assert_allclose(G[orders == 1].sum(axis=0), np.eye(3), atol=1e-9)
    for pole, order, Gk, Hk in zip(poles, orders, G, H, strict=True):
        following = G[(poles == pole) & (orders == order + 1)].sum(axis=0)
        assert_allclose(following + (pole * np.eye(3) - plant.A) @ Gk, plant.B @ Hk, atol=1e-9)
    fractions = 1 / (1j - poles) ** orders
    assert_allclose(np.tensordot(fractions, G, 1), at(response.phi_x, 1j), atol=1e-9)
    assert_allclose(np.tensordot(fractions, H, 1), at(response.phi_u, 1j), atol=1e-9)


@pytest.mark.slow
def test_joint_training_with_a_plain_optax_loop():
    plant, target = random_plant(0, 1.4), random_target(0)
    start = response_for(plant)
    response, optimizer = shaken(start.with_trainable_poles(), 0, 0.3), optax.adam(0.05)
    loss = jax.jit(jax.value_and_grad(lambda response: spajax.h2_norm(response.error)))

    direction = jax.tree.map(np.ones_like, response)
    up, down = (loss(jax.tree.map(lambda a, h=h: a + h, response))[0] for h in (1e-6, -1e-6))
    slope = optax.tree.vdot(loss(response)[1], direction)
    assert_allclose(slope, (up - down) / 2e-6, 1e-6)

    state = optimizer.init(response)
    for _ in range(300):
        update, state = jax.jit(optimizer.update)(loss(response)[1], state)
        response = optax.apply_updates(response, update)
    trained = peers.cost(peers.closed(plant, response.controller, target))
    assert peers.cost(peers.riccati(plant, target)) <= trained < spajax.h2_norm(start.error)


def assert_belongs_to(response, plant):
    phi_x, phi_u = at(response.phi_x, 2), at(response.phi_u, 2)
    assert_allclose((2 * np.eye(3) - plant.A) @ phi_x - plant.B @ phi_u, np.eye(3), atol=1e-10)


def test_from_plant_starts_at_the_optimum_and_no_update_moves_its_plant():
    plant, target = random_plant(0, 1.4), random_target(0)
    start = spajax.Response.from_plant(plant, POLES, target=target)
    assert not start.theta.any()
    assert_allclose(spajax.h2_norm(start.error), class_optimum(plant, POLES, target), 1e-9)
    noisy = shaken(start.with_trainable_poles(), 0)
    for response in (noisy, jax.tree.map(lambda leaf: 0.37 * leaf + 0.1, noisy)):
        assert_belongs_to(response, plant)

    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, noisy)
    file.seek(0)
    other = spajax.Response.from_plant(random_plant(1), POLES / 2, target=target)
    loaded = eqx.tree_deserialise_leaves(file, other.with_trainable_poles())
    assert eqx.tree_equal(loaded.controller, noisy.controller)


def test_a_designs_response_is_one_kind_of_tree_inside_and_outside_jit():
    design = spajax.design(random_plant(0), POLES, target=random_target(0))
    moved = jax.jit(lambda own: jax.tree.map(jnp.subtract, own, design.response))(design.response)
    assert_allclose(jax.tree.leaves(moved), np.zeros((1, 8, 3)))


@pytest.mark.parametrize(
    ("poles", "options", "error", "words"),
    [
        ([0.5], {}, spajax.DesignError, "too few"),
        ([1.5], {}, spajax.DesignError, "unit circle"),
        (None, {}, TypeError, "poles"),
        (POLES, {"specs": spajax.HinfBound(9)}, ValueError, "keeps only DCGain"),
    ],
)
def test_from_plant_refuses(poles, options, error, words):
    with pytest.raises(error, match=words):
        spajax.Response.from_plant(spajax.Plant([[1.1, 1], [0, 1.2]], [0, 1]), poles, **options)


@pytest.mark.slow
def test_a_batch_of_responses_leaves_jit_and_trains_with_weight_decay():
    plants = [random_plant(seed, 1.4) for seed in range(2)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *plants)
    with jax.checking_leaks():
        designs = jax.jit(jax.vmap(lambda own: spajax.design(own, POLES, throw=False)))(stacked)
        direct = jax.jit(jax.vmap(lambda own: spajax.Response.from_plant(own, POLES)))(stacked)
    assert_allclose(direct.step_response(5), designs.response.step_response(5), atol=1e-10)
    responses, optimizer = direct.with_trainable_poles(), optax.adamw(0.05, weight_decay=0.1)

    @jax.jit
    def train(responses, state):
        gradient = jax.grad(lambda own: jax.vmap(spajax.h2_norm)(own.error).sum())(responses)
        update, state = optimizer.update(gradient, state, responses)
        return optax.apply_updates(responses, update), state

    state = optimizer.init(responses)
    for _ in range(100):
        responses, state = train(responses, state)
    for index, plant in enumerate(plants):
        response = jax.tree.map(lambda leaf, k=index: leaf[k], responses)
        assert_belongs_to(response, plant)
        assert peers.cost(peers.closed(plant, response.controller)) < designs.cost[index]
    with pytest.raises(ValueError, match="this is a batch"):
        responses.residues()


@pytest.mark.slow
def test_derivatives_reach_plant_poles_and_theta_past_a_failed_member():
    def cost(s, reach):
        plant = nudged(random_plant(0, 1.4), s)
        plant = eqx.tree_at(lambda own: own.B, plant, reach * plant.B)
        response = spajax.Response.from_plant(plant, POLES * (1 + s / 10))
        response = eqx.tree_at(lambda own: own.theta, response, response.theta + 0.3 + s)
        norm = spajax.h2_norm(response.error) + response.step_response(4).sum()
        return jnp.where(jnp.isnan(norm), 0, norm), norm

    def loss(s):
        costs, norms = jax.vmap(cost, (None, 0))(s, jnp.array([1.0, 0.0]))
        return costs.sum(), norms

    f = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, norms), slope = f(0.0)
    assert np.isnan(norms).tolist() == [False, True]
    assert_allclose(slope, (f(1e-5)[0][0] - f(-1e-5)[0][0]) / 2e-5, 1e-7)
