import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import POLES, assert_fit_for_a_gpu, nudged, random_plant

import spajax
from experiments import peers
from spajax import Status

PLANT, ERRORS = random_plant(0, 1.3), {"error_A": 0.05, "error_B": 0.03}


def guarantee_of(plant, controller, error_A, error_B):
    A, B, Bw, C, D, Dzw = peers.arrays(plant, "A B Bw C D Dzw")
    (n, p), scale = B.shape, 2**0.5 if error_A * error_B else 1
    exposed = spajax.Plant(A, B, None, error_A * np.eye(n + p, n), error_B * np.eye(n + p, p, -n))
    loop_gain = scale * peers.cost(peers.closed(exposed, controller), 0, 1)
    norm = peers.cost(peers.closed(spajax.Plant(A, B, None, C, D), controller))
    return np.hypot(norm * np.linalg.norm(Bw, 2) / (1 - loop_gain), np.linalg.norm(Dzw))


@pytest.mark.slow
@pytest.mark.parametrize("errors", [ERRORS, {"error_A": 0.1, "error_B": 0}], ids=str)
def test_the_guarantee_is_that_of_the_controller_and_holds(errors):
    design = spajax.design_robust(PLANT, POLES, **errors)
    controller, rng = design.controller, np.random.default_rng(0)
    assert_allclose(design.guarantee, guarantee_of(PLANT, controller, **errors), 1e-7)
    assert_allclose(design.cost, peers.cost(peers.closed(PLANT, controller)), 1e-9)
    nominal = spajax.design(PLANT, POLES)
    assert nominal.guarantee is None
    assert design.guarantee < guarantee_of(PLANT, nominal.controller, **errors)
    for U, V in np.linalg.qr(rng.normal(size=(50, 2, 3, 3)))[0]:
        A, B = PLANT.A + errors["error_A"] * U, PLANT.B + errors["error_B"] * V[:, :2]
        loop = peers.closed(random_plant(0, A=A, B=B), controller)
        assert peers.cost(loop) < design.guarantee


def test_a_guarantee_is_saved_and_a_reduction_measures_it_again(tmp_path):
    design = spajax.design_robust(PLANT, POLES, **ERRORS)
    spajax.save(design, tmp_path / "design.npz")
    loaded = spajax.load(tmp_path / "design.npz")
    assert loaded.guarantee == design.guarantee and str(loaded) == str(design)
    assert "for errors up to 0.05 in A and 0.03 in B" in str(loaded)
    reduced = spajax.reduce_controller(loaded, 6, max_loss=0.1)
    assert_allclose(reduced.guarantee, guarantee_of(PLANT, reduced.controller, **ERRORS), 1e-7)


def test_errors_that_are_too_large_must_shrink_by_the_stated_factor():
    with pytest.raises(spajax.DesignError, match="must shrink below about") as caught:
        spajax.design_robust(PLANT, POLES, error_A=1, error_B=0.6)
    assert caught.value.status == Status.NO_GUARANTEE and caught.value.design.guarantee == np.inf
    factor = float(str(caught.value).split("about ")[1].split()[0])
    below, above = (
        spajax.design_robust(PLANT, POLES, error_A=size, error_B=0.6 * size, throw=False)
        for size in (0.97 * factor, 1.03 * factor)
    )
    assert below.success and above.status == Status.NO_GUARANTEE


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"error_A": -1}, "error_A is negative"),
        ({"error_B": np.nan}, "error_B holds NaN"),
        ({"error_A": np.ones((3, 3))}, "error_A has shape"),
        ({"plant": spajax.Plant(1, 1, Cy=1)}, "state feedback"),
        ({"plant": random_plant(0, A=2 * np.eye(3))}, "not stabilizable"),
        ({"poles": [2.5]}, "unit circle"),
        ({"poles": []}, "poles is empty"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        spajax.design_robust(**{"plant": PLANT, "poles": POLES} | ERRORS | changes)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0, 0.01, 0.2, 0.4])
def test_an_automatic_design_is_no_worse_than_the_best_static_gain(error):
    def static(pole):
        size = np.hypot(1, pole - 1.1)
        return size / (1 - pole**2) ** 0.5 / max(1 - 2**0.5 * error * size / (1 - abs(pole)), 1e-9)

    best = scipy.optimize.minimize_scalar(static, bounds=(0, 0.5), method="bounded").fun
    design = spajax.design_robust(spajax.Plant(1.1, 1), error_A=error, error_B=error)
    # The solver's gap counts 1 / (1 − γ) times in the guarantee.
    assert 0.9 * best < design.guarantee < best * (1 + 3e-4 * design.guarantee / design.cost)


@pytest.mark.slow
def test_gradients_in_a_batch_with_failures():
    def guarantee(s, error):
        errors = {"error_A": error + 0.05 * s, "error_B": 0.03 * (1 - s / 2)}
        design = spajax.design_robust(nudged(PLANT, s), POLES, **errors, throw=False)
        return design.guarantee, design.status

    errors, f = jnp.array([0.05, 1, -1, np.nan]), jax.value_and_grad(guarantee, has_aux=True)
    traced = jax.jit(jax.vmap(f, (None, 0))).trace(0.0, errors)
    assert_fit_for_a_gpu(traced)
    f = traced.lower().compile()
    (values, statuses), slopes = f(0.0, errors)
    failures = [Status.NO_GUARANTEE, Status.BAD_SPECIFICATION, Status.NOT_FINITE]
    assert statuses.tolist() == [0, *failures] and np.isinf(values[1:]).all()
    up, down = (f(h, errors)[0][0][0] for h in (0.05, -0.05))
    assert_allclose(slopes, [(up - down) / 0.1, 0, 0, 0], 5e-3)
