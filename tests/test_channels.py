"""Costs and limits on separate channels, against an interior-point solver and python-control."""

import control
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import POLES, ROOT, as_control, assert_fit_for_a_gpu, impulse, nudged, random_plant

import spajax
from experiments import peers
from experiments.multiobjective_peer import attained, common_lyapunov
from experiments.multiobjective_problems import FAMILIES, published, terms_of
from experiments.transformed_workloads import scaled
from spajax import H2Bound, H2Cost, HinfBound, HinfCost, Status

WEIGHT = spajax.StateSpace(0.6, 1, 0.4, 0.5)
TARGET = spajax.StateSpace(0.5, 1, [[0.3], [-0.2]], [[0.1], [0]])


def problem(factor=0.5, peak=2.0, energy=10.0):
    costs = [H2Cost(outputs=[0, 1], inputs=0, target=TARGET), HinfCost(factor, outputs=2, inputs=1)]
    specs = [HinfBound(peak, outputs=3, inputs=[0, 1], weight=WEIGHT), H2Bound(energy, outputs=4)]
    return {"costs": costs, "specs": specs}


def parts(A, B, C, D):
    """The four systems of `problem`, for a B that may be a variable."""
    n, (a, b, c, d) = len(A), peers.arrays(WEIGHT)
    error = peers.minus(peers.System(A, np.zeros((n, 1)), C[:2], D[:2, :1]), TARGET)
    error = error._replace(B=error.B + np.eye(n + 1, n) @ B[:, :1])
    weighted = peers.System(
        np.block([[A, np.zeros((n, 1))], [b @ C[3:4], a]]),
        np.eye(n + 1, n) @ B[:, :2] + np.vstack([np.zeros((n, 2)), b @ D[3:4, :2]]),
        np.hstack([d @ C[3:4], c]),
        d @ D[3:4, :2],
    )
    peak, effort = peers.System(A, B[:, 1:2], C[2:3], D[2:3, 1:2]), peers.System(A, B, C[4:], D[4:])
    return error, peak, weighted, effort


def norms(plant, controller):
    own = parts(*peers.closed(plant, controller))
    return np.array([peers.cost(s, k, 1 - k) for s, k in zip(own, (1, 0, 0, 1), strict=True)])


def optimum(plant, factor, peak, energy):
    """For `POLES`, with the multiplier of each limit."""

    def h2(A, B, C, D):
        return cp.norm(cp.vstack([peers.observability_factor(A, C) @ B, D]), "fro")

    error, free = peers.response_class(plant, POLES)
    own, gammas = parts(*error._replace(B=error.B + free @ cp.Variable((8, 3)))), cp.Variable(2)
    limits = [gammas[1] <= peak, h2(*own[3]) <= energy]
    lmis = [peers.bounded_real(*own[k + 1], gammas[k]) for k in (0, 1)]
    least = cp.Problem(cp.Minimize(h2(*own[0]) + factor * gammas[0]), limits + lmis).solve(
        "CLARABEL"
    )
    return least, [float(limit.dual_value) for limit in limits]


def active(seed):
    """Limits that u = 0 just meets."""
    plant = random_plant(seed)
    return plant, (0.5, *(0.98 * norms(plant, spajax.StateSpace([], [], [], np.zeros((2, 3))))[2:]))


@pytest.fixture(scope="module")
def limited():
    plant, numbers = active(0)
    return spajax.design(plant, POLES, **problem(*numbers))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_the_optimum_its_norms_and_its_prices(seed):
    plant, numbers = active(seed)
    design = spajax.design(plant, POLES, **problem(*numbers))
    (least, prices), real = optimum(plant, *numbers), norms(plant, design.controller)
    assert_allclose(design.cost, real[0] + 0.5 * real[1], 1e-7)
    assert design.lower_bound <= least * (1 + 1e-5) and design.cost <= least * (1 + 1.2e-4)
    assert_allclose(design.margins, numbers[1:] - real[2:], atol=1e-7)
    assert_allclose(design.prices, prices, rtol=2e-2, atol=1e-3)
    assert (design.margins > -1e-7).all() and max(prices) > 1e-2


@pytest.mark.slow
def test_the_summary_the_plots_and_the_file(limited, tmp_path):
    real, text = norms(limited.plant, limited.controller), str(limited)
    assert_allclose(limited.norms, real[:2], 1e-7)
    assert "(1 H2 + 0.5 Hinf)" in text and f"inputs=[1]), norm {limited.norms[1]:.6g}" in text
    assert f"price {limited.prices[0]:.3g}" in text
    peaks = [line.get_ydata().max() for line in spajax.plot_singular_values(limited).lines[1:3]]
    assert_allclose(peaks, real[1:3], 1e-2)
    spajax.save(limited, tmp_path / "design.npz")
    assert np.load(tmp_path / "design.npz")["version"] == 3
    for path in (tmp_path / "design.npz", ROOT / "tests/data/v3_channels.npz"):
        loaded = spajax.load(path)
        assert_allclose(loaded.norms, norms(loaded.plant, loaded.controller)[:2], 1e-7)
        assert_allclose(loaded.prices, limited.prices, 5e-2, 1e-3)
        assert_allclose(loaded.specs[0].weight.A, WEIGHT.A)
    assert str(spajax.load(tmp_path / "design.npz")) == text


@pytest.mark.slow
def test_a_given_controller_is_measured(limited):
    same = spajax.evaluate(limited.plant, limited, **problem(*active(0)[1]))
    assert same.success and np.isnan(same.prices).all()
    assert_allclose((same.cost, *same.margins), (limited.cost, *limited.margins), 1e-7, 1e-8)


@pytest.mark.slow
@pytest.mark.sweep
def test_reduction_and_learning_keep_to_the_terms(limited):
    plant, numbers = active(0)
    reduced = spajax.reduce_controller(
        loose := spajax.evaluate(plant, limited, **problem(0.5, 1e3, 1e3)), max_loss=0.2
    )
    real = norms(plant, reduced.controller)
    assert reduced.controller.order < loose.controller.order
    assert_allclose(reduced.cost, real[0] + 0.5 * real[1], 1e-7)
    options = spajax.Learning(max_steps=40)
    learned = spajax.design(plant, POLES, learn_poles=options, **problem(*numbers))
    real = norms(plant, learned.controller)
    assert real[0] + 0.5 * real[1] < 0.99 * limited.cost
    assert (real[2:] <= np.array(numbers[1:]) * (1 + 1e-7)).all()


@pytest.mark.slow
@pytest.mark.sweep
def test_a_batch_of_gradients_matches_the_interior_point_solver():
    plant, numbers = active(0)

    def cost(s):
        moved = (number * (1 + s) for number in numbers)
        return spajax.design(nudged(plant, s), POLES, throw=False, **problem(*moved)).cost

    def least(s):
        return optimum(nudged(plant, s), *(number * (1 + s) for number in numbers))[0]

    traced = jax.jit(jax.vmap(jax.value_and_grad(cost))).trace(jnp.zeros(2))
    assert_fit_for_a_gpu(traced)
    # The second member has a negative factor and negative bounds.
    costs, slopes = traced.lower().compile()(jnp.array([0.0, -2.0]))
    assert_allclose(costs, [least(0), np.inf], 2e-4)
    assert_allclose(slopes, [(least(1e-2) - least(-1e-2)) / 2e-2, 0], 2e-2)


def two_masses(bound):
    posed = published()["two masses, limit 1.05"]
    return posed._replace(limits=[posed.limits[0]._replace(number=bound)])


@pytest.mark.slow
def test_automatic_poles_follow_a_tight_limit_and_the_bound_knows_it():
    """Twelve well-placed poles attain 1.0087 and 1.2831, and a static gain 1.48 and 2.34."""
    for bound, known in ((1.1, 1.0087), (1.05, 1.2831)):
        posed = two_masses(bound)
        design = spajax.certify(spajax.design(posed.plant, **terms_of(posed)))
        cost = attained(posed, design.controller)
        assert_allclose(design.cost, cost, 1e-7)
        assert 0.99 * cost < design.global_lower_bound < cost < known
    # This controller is cheaper than the bound, since it misses the limit.
    free = spajax.design(posed.plant, **terms_of(two_masses(1e3)))
    assert free.cost < 0.7 * design.global_lower_bound


@pytest.mark.slow
@pytest.mark.sweep
def test_rounding_moves_a_fitted_cost_little_and_a_start_repeats_it():
    posed = two_masses(1.07)

    def design(scale, start):
        plant = scaled(posed.plant, scale)
        return spajax.design(plant, **terms_of(posed), start=start, throw=False)

    scales, calls = 1 + 1e-12 * np.arange(8), (design, jax.jit(design))
    # Fitting stops at gains of 0.1%, on either side of this cost. A start keeps its poles.
    first = design(1.0, None)
    for start, tolerance in ((None, 2e-3), (first, 1e-4)):
        designs = [call(scale, start) for call in calls for scale in scales]
        assert all(own.success for own in designs)
        assert_allclose([attained(posed, own.controller) for own in designs], first.cost, tolerance)


@pytest.mark.slow
@pytest.mark.sweep
def test_only_certify_proves_that_no_controller_meets_the_limits():
    plant, cost = two_masses(1).plant, H2Cost(outputs=[0, 1])
    # The stretch follows a constant load, whatever the controller. The others conflict.
    energies = (0.04, 0.05, 0.06, 0.1)
    together = [[HinfBound(1.05, outputs=2), H2Bound(own, outputs=1)] for own in energies]
    for specs in ([HinfBound(0.9, outputs=2)], *together):
        design = spajax.design(plant, costs=cost, specs=specs, max_order=16, throw=False)
        assert design.status == Status.SPECIFICATIONS_NOT_MET and "proven" not in design.message
        proven = spajax.certify(design)
        assert proven.status == Status.INFEASIBLE and proven.global_lower_bound == np.inf
        assert "no controller meets HinfBound(outputs=[2])" in str(proven)


@pytest.mark.slow
@pytest.mark.sweep
def test_the_bound_names_what_it_leaves_out_and_suits_a_controller_that_misses():
    posed, weight = two_masses(1.1), np.eye(2, 3)
    specs = [HinfBound(1.1, outputs=2), spajax.StepBounds(-50, 50, outputs=1)]
    free = spajax.design(posed.plant, weight=weight)
    missing = spajax.certify(spajax.evaluate(posed.plant, free, weight=weight, specs=specs))
    assert not missing.success and "no controller meets" not in missing.message
    assert missing.cost < 0.98 * 1.0087 < missing.global_lower_bound < 1.0087
    assert "even without specs[1] StepBounds(outputs=[1])" in str(missing)


@pytest.mark.slow
def test_a_stable_plant_is_never_refused_a_limit_on_its_input():
    """Its one pole cannot undo the nominal gain, so the design must build on no controller."""
    plant = spajax.Plant([[0.9, 0.4], [-0.4, 0.9]], [0, 1])
    design = spajax.design(plant, specs=HinfBound(1e-3, outputs=2), max_order=1)
    loop = as_control(peers.closed(plant, design.controller))
    assert control.linfnorm(loop[2, :])[0] <= 1e-3 * (1 + 1e-6)
    assert design.cost <= peers.cost(peers.closed(plant, spajax.StateSpace([], [], [], [[0, 0]])))


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize(("radius", "bound"), [(0.8, 1e-3), (0.99, 0.3)])
def test_nor_a_limit_in_time_however_tight_or_slow(radius, bound):
    plant = spajax.Plant(radius * np.array([[0.8, 0.6], [-0.6, 0.8]]), [0, 1])
    design = spajax.design(plant, specs=spajax.PeakToPeak(bound, outputs=2))
    taps = np.array(impulse(peers.closed(plant, design.controller), 20_000))
    assert 0.9 * bound < np.abs(taps[:, 2]).sum() <= bound * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("family", FAMILIES)
def test_automatic_designs_beat_the_lmi_and_come_near_the_bound(family):
    for seed in (0, 2, 3):
        posed = FAMILIES[family](seed)
        design = spajax.certify(spajax.design(posed.plant, **terms_of(posed)))
        cost = attained(posed, design.controller)
        assert_allclose(design.cost, cost, 1e-6)
        assert cost <= attained(posed, common_lyapunov(posed)) * (1 + 1e-4)
        assert 0.98 * cost < design.global_lower_bound <= cost * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.sweep
def test_a_loop_that_is_zero_without_its_target():
    """w is a measured reference, so LQG does nothing, and only the term asks for tracking."""
    plant = spajax.Plant(0.8, 1, Bw=0, Cy=[[0]], Dyw=[[1]])
    model = spajax.StateSpace(0.5, 0.5, 1)
    design = spajax.design(plant, costs=[H2Cost(outputs=0, target=model), H2Cost(5, outputs=1)])
    # Any input costs more than it gains, so that term ends at its kink.
    assert_allclose(design.cost, 3**-0.5, 2e-4)
    design = spajax.design(plant, costs=[H2Cost(outputs=0, target=model), H2Cost(0.1, outputs=1)])
    inverse = control.tf([0.5, -0.4], [1, -0.5], 1)
    assert_allclose(design.cost, 0.1 * control.norm(inverse, 2), 2e-4)


@pytest.mark.slow
def test_certify_traces_with_costs_and_limits(limited):
    traced = jax.jit(lambda own: spajax.certify(own).global_lower_bound).trace(limited)
    assert traced.out_info.shape == ()
    assert_fit_for_a_gpu(traced)


def refused(**arguments):
    return spajax.design(random_plant(0), POLES, **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: refused(costs=H2Cost(outputs=5)),
            r"costs: H2Cost\(outputs=\[5\]\) is out of range",
        ),
        (lambda: refused(specs=H2Bound(1, inputs=3)), "specs: H2Bound.* has 3 inputs"),
        (
            lambda: refused(costs=HinfCost(outputs=[0, 1], weight=np.eye(3))),
            "weight of .* has 3 in",
        ),
        (lambda: refused(specs=HinfBound(1, outputs=0, target=TARGET)), r"target of .* \(2, 1\)"),
        (lambda: H2Cost(-1), "factor is negative"),
        (lambda: HinfCost([1, 2]), "factor has shape"),
        (lambda: H2Cost(np.nan), "factor holds NaN"),
        (lambda: H2Bound(0), "bound is 0"),
        (lambda: refused(costs=H2Cost(weight=control.tf(1, [1, 1]))), "is continuous, but.*zoh"),
        (lambda: refused(costs=H2Cost(weight=control.tf(1, [1, 0.5], 0.1))), "sample time dt=0.1"),
        (lambda: refused(costs=H2Cost(), h2=1), r"h2 was passed with costs.*H2Cost\(h2\)"),
        (lambda: refused(costs=H2Cost(), hinf=0), r"hinf was passed with costs.*HinfCost\(hinf\)"),
        (lambda: refused(costs=H2Cost(), weight=2), "weight was passed with costs.*weight=weight"),
        (lambda: refused(costs=H2Cost(), target=TARGET), "target was passed with costs"),
        (lambda: refused(costs=[]), "costs is empty"),
        (lambda: refused(costs=[H2Cost(0), HinfCost(0)]), "only factors of zero"),
        (lambda: refused(costs=H2Bound(1)), "costs holds a H2Bound.*Pass it in specs"),
        (lambda: refused(costs=[1.0]), "costs holds a float"),
        (lambda: refused(specs=H2Cost()), "which is a cost. Pass it in costs"),
        (lambda: refused(costs=H2Cost(weight=spajax.StateSpace(1.1, 1, 1))), "not stable"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
