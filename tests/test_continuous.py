"""Continuous time, against SciPy's Riccati solver, SLICOT and frequency responses."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import ROOT, assert_fit_for_a_gpu, at, random_matrices

import spajax
from experiments import continuous_witnesses as witness
from experiments import trust
from experiments.families import changed, faster, single_loop, singular, well_scaled
from experiments.peers import System, arrays
from experiments.witnesses import closed
from spajax._linalg.flows import cayley, held

s = control.tf("s")
POLES = np.array([-0.5 + 1j, -0.5 - 1j, -1, -3])
LAG = 2 / (s + 2)


def plant_for(seed, sensed=False, **changes):
    """With the sizes of `random_plant`, and unstable for most seeds."""
    rng = np.random.default_rng(seed + 1000)
    sensors = {
        name: rng.normal(size=size)
        for name, size in (("Cy", (2, 3)), ("Dyw", (2, 3)), ("Dyu", (2, 2)))
    }
    own = random_matrices(seed) | {"Dzw": 0} | (sensors if sensed else {})
    return spajax.Plant(**own | changes, dt=0)


def measured(design, h2=1, hinf=0):
    return witness.cost(closed(design.plant, design.controller), h2, hinf)


def lqr(A, B, C, D):
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    return X, -np.linalg.solve(D.T @ D, B.T @ X + D.T @ C)


@pytest.mark.parametrize("speed", [1e-6, 1, 1e6])
def test_norms(speed):
    resonance = control.ss(speed**2 / (s**2 + 0.02 * speed * s + speed**2))
    assert spajax.h2_norm(resonance) == pytest.approx(5 * speed**0.5, rel=1e-10)
    assert spajax.hinf_norm(resonance) == pytest.approx(50 / (1 - 1e-4) ** 0.5, rel=1e-8)


def test_norms_that_are_infinite():
    assert spajax.h2_norm(s / (s + 1)) == np.inf
    assert spajax.hinf_norm((2 * s + 1) / (s + 1e4)) == pytest.approx(2)
    for system in (1 / (s - 1), 1 / s):
        assert spajax.h2_norm(system) == spajax.hinf_norm(system) == np.inf


def test_responses_are_those_of_the_differential_equation():
    lag, times = spajax.StateSpace(-2, 2, 1, 0.5, dt=0), 0.1 * np.arange(5)
    decay = np.exp(-2 * times)
    assert np.allclose(lag.step_response(5, dt=0.1).ravel(), 1.5 - decay)
    assert np.allclose(lag.impulse_response(5, dt=0.1).ravel(), 2 * decay)
    assert np.allclose(lag.simulate(np.zeros(5), 1, dt=0.1).ravel(), decay)
    assert np.allclose(lag.frequency_response(3), 0.5 + 2 / (3j + 2))
    assert lag.to_control().isctime(strict=True) and lag.to_scipy().dt is None


@pytest.mark.parametrize("seed", range(3))
def test_state_feedback_is_the_lqr(seed):
    plant = plant_for(seed)
    (X, gain), Bw = lqr(*arrays(plant, "A B C D")), np.asarray(plant.Bw)
    design = spajax.design(plant)
    assert np.allclose(design.controller.D, gain, rtol=1e-9)
    for figure in (design.cost, design.h2_norm, design.global_lower_bound):
        assert figure == pytest.approx(np.trace(Bw.T @ X @ Bw) ** 0.5, rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_output_feedback_is_lqg_in_any_unit_of_time(seed):
    plant, speed = plant_for(seed, True), 1e6 ** (seed - 1)
    A, B, Bw, C, D, Cy, Dyw, Dyu = arrays(plant, "A B Bw C D Cy Dyw Dyu")
    K, L = lqr(A, B, C, D)[1], -lqr(A.T, Cy.T, Bw.T, Dyw.T)[1].T
    lqg = control.ss(A + B @ K - L @ (Cy + Dyu @ K), L, K, 0)
    design = spajax.design(faster(plant, speed))
    assert design.controller.order == 3 and not design.controller.D.any()
    assert np.allclose(design.controller.frequency_response(speed), lqg(1j), rtol=1e-8)
    optimum = speed**0.5 * witness.h2_norm(closed(plant, lqg))
    for figure in (design.cost, design.global_lower_bound, spajax.h2_norm(design.closed_loop)):
        assert figure == pytest.approx(optimum, rel=1e-8)


def test_a_feedthrough_that_the_controller_can_cancel_is_cancelled():
    plant, X = plant_for(0, True), np.array([[0.5, -1], [0.2, 0]])
    design = spajax.design(changed(plant, Dzw=-plant.D @ X @ plant.Dyw))
    assert not design.closed_loop.D.any()
    assert measured(design) == pytest.approx(float(design.cost), rel=1e-9)
    assert design.global_lower_bound == pytest.approx(float(design.cost), rel=1e-9)


def test_given_poles_span_the_papers_class():
    """The optimum over Φu = Σ H/(s − p), by least squares on a stable plant's responses."""
    plant = plant_for(0, A=random_matrices(0)["A"] - np.eye(3))
    A, B, Bw, C, D = arrays(plant, "A B Bw C D")
    poles, (nodes, weights) = np.array([-0.3, -1, -2, -6]), np.polynomial.legendre.leggauss(400)
    angles, rows = np.pi / 2 * nodes, []
    for point, weight in zip(1j * np.tan(angles), weights / 4 / np.cos(angles) ** 2, strict=True):
        path = C @ np.linalg.inv(point * np.eye(3) - A)
        rows.append(
            weight**0.5 * np.hstack([path @ Bw, *((path @ B + D) / (point - p) for p in poles)])
        )
    rows = np.vstack([np.real(rows).reshape(-1, 11), np.imag(rows).reshape(-1, 11)])
    optimum = np.linalg.lstsq(rows[:, 3:], rows[:, :3])[1].sum() ** 0.5
    design = spajax.design(plant, poles)
    assert design.cost == pytest.approx(optimum, rel=1e-9) == measured(design)
    assert np.allclose(design.poles, poles)


def test_a_response_keeps_its_promises():
    plant = plant_for(1, A=30 * (random_matrices(1)["A"] - np.eye(3)))
    response = spajax.Response.from_plant(plant, POLES)
    moved = jax.tree.map(lambda leaf: leaf + 0.1, spajax.design(plant, POLES).response)
    added = spajax.h2_norm(moved.error) ** 2 - spajax.h2_norm(response.error) ** 2
    assert added == pytest.approx(float(jnp.sum(moved.theta**2)), rel=1e-6)
    x, u, (A, B) = at(moved.phi_x, 2j), at(moved.phi_u, 2j), arrays(plant, "A B")
    assert np.allclose((2j * np.eye(3) - A) @ x - B @ u, np.eye(3))
    poles, orders, _, H = moved.residues()
    assert np.allclose(np.tensordot((2j - poles) ** -orders, H, 1), u)


def test_simulation_is_that_of_the_closed_loop():
    design, w = spajax.design(plant_for(0, True)), np.random.default_rng(0).normal(size=(6, 3))
    held = control.c2d(control.ss(*closed(design.plant, design.controller)), 0.2)
    assert np.allclose(design.simulate(w, dt=0.2).z.T, control.forced_response(held, U=w.T).outputs)


@pytest.mark.slow
def test_a_singular_problem_gets_the_slowest_controller_within_tol():
    """With exact sensors of every state, the optimum is the LQR's."""
    plant = plant_for(0, Cy=np.eye(3))
    optimum, speeds = float(spajax.design(plant_for(0)).cost), []
    for tol in (1e-2, 1e-4):
        design = spajax.design(plant, tol=tol)
        assert design.global_lower_bound <= optimum < measured(design) < optimum * (1 + tol)
        assert "regularized" in str(design)
        speeds.append(np.abs(design.controller.poles).max())
    assert 10 * speeds[0] < speeds[1] < 1e6


def test_sampling_measures_the_sampled_loop(tmp_path):
    design = spajax.design(plant_for(0, True))
    digital = spajax.sample(design, 1e-3)
    A, B, Bw = arrays(design.plant, "A B Bw")
    held = control.c2d(control.ss(A, np.hstack([B, Bw]), np.eye(3), 0), 1e-3)
    plant = changed(design.plant, A=held.A, B=held.B[:, :2], Bw=held.B[:, 2:], dt=1e-3)
    controller = control.c2d(design.controller.to_control(), 1e-3, "tustin")
    assert digital.cost == pytest.approx(
        trust.witnesses.h2_norm(closed(plant, controller)), rel=1e-8
    )
    assert digital.cost == pytest.approx(1e-3**0.5 * float(design.cost), rel=0.05)
    spajax.export_c(digital, tmp_path / "k.h")
    with pytest.raises(spajax.DesignError, match="unstable. It is stable at dt=") as failure:
        spajax.sample(design, 20)
    advice = float(str(failure.value).split("about dt=")[1].split()[0])
    assert spajax.sample(design, advice).success


def test_a_saved_design_opens_whole(tmp_path):
    design = spajax.design(plant_for(0, True))
    spajax.save(design, tmp_path / "k.npz")
    loaded = spajax.load(tmp_path / "k.npz")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, design))
    assert np.array_equal(np.load(tmp_path / "k.npz")["controller_A"], design.controller.A)


def test_the_first_file_of_version_4_opens():
    design = spajax.load(ROOT / "tests/data/v4_continuous.npz")
    assert design.plant.dt == 0 and design.target.order == 1
    loop = closed(design.plant, design.controller, design.target)
    assert witness.cost(loop, 1, 1) == pytest.approx(float(design.cost), rel=1e-6)
    assert np.allclose(design.poles, POLES)


def test_poles_for_a_bandwidth():
    poles = spajax.spiral(20, bandwidth=50)
    assert (poles.real < 0).all() and 8 <= np.sum(np.abs(poles) < 50) <= 12
    poles = spajax.paper_poles(spajax.Plant([[-2e3, 1], [0, 1e3]], [0, 1], dt=0), 5)
    assert poles[0] == pytest.approx(-2e3) and (poles.real < 0).all()


SAMPLED = spajax.StateSpace(0.5, 1, 1, dt=0.1)
REFUSED = {
    "weight is sampled with dt=0.1, but the plant is continuous": lambda P: spajax.design(
        P, weight=SAMPLED
    ),
    "weight of H2Cost.* is sampled": lambda P: spajax.design(
        P, costs=spajax.H2Cost(weight=SAMPLED)
    ),
    "weight is continuous, but the plant is sampled": lambda P: spajax.design(
        changed(P, dt=1), weight=LAG
    ),
    "start and plant are not both": lambda P: spajax.design(
        changed(P, dt=1), start=spajax.design(P, POLES)
    ),
    "h2 weighs an H2 norm that is infinite.*Pass h2=0": lambda P: spajax.design(
        changed(P, Dzw=np.ones((5, 3)))
    ),
    r"H2Bound\(outputs=\[1\]\) is infinite": lambda P: spajax.design(
        changed(P, Dzw=np.eye(5, 3, -1)),
        costs=spajax.H2Cost(outputs=0),
        specs=spajax.H2Bound(9, outputs=1),
    ),
    "the controller's own D": lambda P: spajax.evaluate(plant_for(0, True), np.eye(2)),
    "right half plane.*The pole is 0.5": lambda P: spajax.design(P, [-1, 0.5]),
    "max_radius": lambda P: spajax.design(P, POLES, learn_poles=spajax.Learning(max_radius=0.9)),
    "weight is unstable, with a pole at 3. Move it into the left": lambda P: spajax.design(
        P, weight=1 / (s - 3)
    ),
    "not stabilizable.*at 2": lambda P: spajax.design(
        changed(P, A=np.diag([2, -1, -1]), B=np.eye(3, 2, -1))
    ),
    "Overshoot.*Sample the plant": lambda P: spajax.design(P, specs=spajax.Overshoot(0.1)),
    "StepMatching.*Sample the plant": lambda P: spajax.design(P, specs=spajax.StepMatching(LAG)),
    "design_robust.*zoh": lambda P: spajax.design_robust(P, error_A=0.1, error_B=0),
    "design_tracking.*zoh": lambda P: spajax.design_tracking(LAG),
    "dt is 0.*zoh": lambda P: spajax.Network(P.A, P.B, dt=0),
    "Export spajax.sample": lambda P: spajax.export_c(spajax.design(P), "unwritten.h"),
    "already sampled": lambda P: spajax.sample(spajax.sample(spajax.design(P), 0.01), 0.01),
    "dt is missing": lambda P: spajax.design(P).closed_loop.step_response(5),
    "no next sample": lambda P: spajax.design(P).controller.step(np.zeros(0), np.zeros(3)),
    "bandwidth is -1": lambda P: spajax.spiral(4, bandwidth=-1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_remedy(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](plant_for(0))


def test_an_infinite_h2_norm_is_no_success():
    design = spajax.design(plant_for(0, Dzw=np.ones((5, 3))), throw=False)
    assert design.status == spajax.Status.INFINITE_H2 and design.cost == np.inf


@pytest.mark.each_jax
def test_a_batch_of_gradients_is_that_of_the_riccati_equation():
    plant = plant_for(0)

    def cost(shift):
        return spajax.design(changed(plant, A=plant.A + shift * jnp.eye(3)), throw=False).cost

    def optimum(shift):
        A, B, Bw, C, D = arrays(plant, "A B Bw C D")
        return np.trace(Bw.T @ lqr(A + shift * np.eye(3), B, C, D)[0] @ Bw) ** 0.5

    shifts = np.array([0, 0.5, np.nan])
    traced = jax.jit(jax.vmap(jax.value_and_grad(cost))).trace(shifts)
    assert_fit_for_a_gpu(traced)
    costs, slopes = traced.lower().compile()(shifts)
    assert np.allclose(costs[:2], [optimum(own) for own in shifts[:2]])
    assert np.allclose(
        slopes[:2], [(optimum(x + 1e-6) - optimum(x - 1e-6)) / 2e-6 for x in shifts[:2]]
    )
    assert costs[2] == np.inf and slopes[2] == 0


@pytest.mark.slow
@pytest.mark.parametrize("sensed", [False, True])
def test_the_hinf_optimum_is_slicots(sensed):
    for seed in range(3):
        verdict = trust.continuous(
            plant_for(seed, sensed, Dzw=random_matrices(seed)["Dzw"]), 6 * seed, "hinf"
        )
        assert not verdict.faults() and verdict.attained < 1.01 * verdict.measured
        assert verdict.bound > (1 - 1e-4) * verdict.measured


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("seed", [1, 5, 7])
def test_free_inputs_get_a_bound_that_holds_and_is_tight(seed):
    verdict = trust.continuous_state_feedback(seed, "hinf")
    assert not verdict.faults() and verdict.bound > 0.998 * verdict.measured


def test_the_outside_measure_of_the_h2_norm_is_that_of_the_lyapunov_equation():
    rng = np.random.default_rng(0)
    B, C = rng.normal(size=(5, 2)), rng.normal(size=(3, 5))
    A = np.triu(rng.normal(size=(5, 5)), 1) - np.diag(np.geomspace(1e-3, 1e5, 5))
    system = System(A, B, C, np.zeros((3, 2)))
    gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    assert witness.h2_norm(system) == pytest.approx(np.trace(C @ gramian @ C.T) ** 0.5, rel=1e-10)
    assert witness.h2_norm(system._replace(D=np.ones((3, 2)))) == np.inf


@pytest.mark.slow
@pytest.mark.sweep
def test_the_outside_measure_holds_on_a_loop_with_gains_of_1e9():
    """A Lyapunov solver finds a negative trace here. The norm with 80 digits is 4.80354."""
    verdict = trust.CHECKS["continuous singular mixed"](164)
    assert not verdict.faults() and verdict.measured == pytest.approx(7.5876, rel=2e-3)


def test_a_loop_within_rounding_of_the_axis_is_no_witness():
    """One of SLICOT's has a pole at −4e-15, and a norm of 14.94998 that float64 takes for 13.8."""
    plant = changed(singular(46, sampled=False), Dzw=None)
    assert witness.attained(plant, 1, 0, 0) == pytest.approx(14.95, rel=1e-4)


def test_a_peak_too_narrow_to_measure_makes_no_witness():
    """One of SLICOT's loops has poles at −4e-15 ± j. Its gain there is 2.49, and 2.02 elsewhere."""
    attained = witness.attained(singular(86, sampled=False), 0, 1, 2.2318788426712306)
    assert attained == pytest.approx(2.2319, rel=1e-3)


@pytest.mark.slow
def test_a_level_whose_gain_rounding_spoils_gives_way_to_a_higher_one():
    plant = singular(95, sampled=False)
    plant = changed(plant, B=plant.B[:, :1], D=plant.D[:, :1], Cy=None, Dyw=None, Dyu=None)
    verdict = trust.continuous(plant, 6, "hinf")
    assert not verdict.faults() and verdict.bound > 0.99 * verdict.measured


@pytest.mark.slow
def test_the_bound_for_free_inputs_stays_below_a_controller_with_far_higher_gains():
    verdict = trust.continuous_state_feedback(199, "hinf")
    # Attained by one of SLICOT's controllers, whose loop was measured to 50 digits.
    assert not verdict.faults() and 9.49 < verdict.bound < 9.492232


@pytest.mark.slow
def test_the_bound_is_tight_where_the_filters_cost_is_only_rounding():
    design = spajax.design(single_loop(131, sampled=False), h2=0, hinf=1)
    assert 0.999 * measured(design, 0, 1) < design.global_lower_bound <= design.cost


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 30, 36])
def test_tiny_weights_get_a_controller_and_a_close_bound(seed):
    plant = changed(well_scaled(seed, sampled=False), Dzw=None, Dyu=None)
    tiny, free = (changed(plant, D=size * plant.D, Dyw=size * plant.Dyw) for size in (1e-6, 0))
    own, other = (spajax.design(posed, h2=0, hinf=1) for posed in (tiny, free))
    measured, attained = (witness.cost(closed(tiny, d.controller), 0, 1) for d in (own, other))
    assert own.cost == pytest.approx(measured, rel=1e-4)
    assert 0.99 * attained < own.global_lower_bound <= attained < 1.002 * other.global_lower_bound


@pytest.mark.slow
@pytest.mark.parametrize("sensed", [False, True])
def test_a_weight_and_a_target_keep_the_optimum_in_reach(sensed):
    plant, target = plant_for(1, sensed), spajax.StateSpace(-1, np.ones((1, 3)), np.eye(5, 1), dt=0)
    design = spajax.design(plant, weight=LAG + 1, target=target)
    loop = control.ss(*closed(plant, design.controller, target))
    error = System(*arrays(control.append(*[control.ss(LAG + 1)] * 5) * loop))
    for figure in (design.cost, design.global_lower_bound):
        assert witness.h2_norm(error) == pytest.approx(float(figure), rel=1e-8)


@pytest.mark.slow
def test_the_hinf_gradient_of_a_sampled_plant_where_regulator_and_filter_set_the_optimum():
    """There the filter's Riccati solution grows without bound."""
    A, B, Bw, C, D, Cy, Dyw = arrays(plant_for(2, True), "A B Bw C D Cy Dyw")
    direct = np.block([[np.zeros((5, 3)), D], [Dyw, np.zeros((2, 2))]])
    whole = spajax.tustin((A, np.hstack([Bw, B]), np.vstack([C, Cy]), direct), 1.25)
    plant = spajax.Plant.from_system(whole, 2, 2)

    def cost(factor):
        return spajax.design(changed(plant, A=factor * plant.A), h2=0, hinf=1).cost

    assert jax.grad(cost)(1.0) == pytest.approx(float(cost(1.001) - cost(0.999)) / 2e-3, rel=2e-3)


@pytest.mark.slow
@pytest.mark.sweep
def test_sampling_takes_batches_and_gradients():
    plant = plant_for(1)

    def designed(factor):
        return spajax.design(changed(plant, A=factor * plant.A), throw=False)

    costs = spajax.sample(jax.vmap(designed)(jnp.array([0.999, 1.001])), 1e-3).cost
    slope = jax.grad(lambda factor: spajax.sample(designed(factor), 1e-3).cost)(1.0)
    assert slope == pytest.approx(float(costs[1] - costs[0]) / 2e-3, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "bandwidth"),
    [(100, 1)]
    + [
        pytest.param(*case, marks=pytest.mark.sweep)
        for case in [(1, 10), (1, 30), (100, 10), (1000, 10)]
    ],
)
def test_zeros_at_the_origin_and_at_infinity_share_the_digits(gain, bandwidth):
    """With no W2 the controller has fast poles, and it all but cancels the integrators."""
    W1 = (s + bandwidth) / (2 * s + 0.03 * bandwidth)
    W3 = (s + bandwidth) / (0.05 * s + 2 * bandwidth)
    design, invertible = (
        spajax.design(spajax.Plant.mixed_sensitivity(G, W1, None, W3), h2=0, hinf=1)
        for G in (gain / s**2, (s + 1) / (s + 2))
    )
    # Both plants have the same optimum, which only the second attains.
    optimum = measured(invertible, 0, 1)
    assert measured(design, 0, 1) == pytest.approx(float(design.cost), rel=1e-4)
    assert 0.999 * optimum < design.global_lower_bound < optimum < design.cost < 1.1 * optimum


def test_the_image_keeps_the_zeros_of_a_triangular_plant_and_their_derivatives():
    rng = np.random.default_rng(0)
    order = rng.permutation(6)
    A = (np.tril(rng.normal(size=(6, 6)), -1) * 3 - np.diag(rng.random(6)))[order][:, order]
    inverse, direction = np.linalg.inv(np.eye(6) - A), rng.normal(size=(6, 6))
    (image, _), (_, slope) = jax.jvp(cayley, (A,), (direction,))
    assert np.array_equal(image == 0, A == 0)
    assert np.allclose(image, inverse @ (np.eye(6) + A))
    assert np.allclose(slope, inverse @ direction @ inverse)


def test_sampling_keeps_the_zeros_of_a_triangular_plant_and_their_derivatives():
    rng = np.random.default_rng(0)
    A, direction = 3 * np.tril(rng.normal(size=(5, 5))), rng.normal(size=(5, 5))
    step, slope = jax.jvp(lambda A: held(A, np.ones((5, 1)), 1.0)[0], (A,), (direction,))
    assert np.array_equal(step == 0, A == 0)
    assert np.allclose((step, slope), scipy.linalg.expm_frechet(A, direction))


@pytest.mark.slow
def test_equalities_hold_under_a_weight_and_a_target_and_survive_reduction():
    plant, target = plant_for(1, True), spajax.StateSpace(-1, np.ones((1, 3)), np.eye(5, 1), dt=0)
    specs = [
        spajax.DCGain(0.3, outputs=0, inputs=0),
        spajax.FrequencyGain(2.0, outputs=1, inputs=1),
    ]
    design = spajax.design(plant, POLES, weight=LAG + 1, target=target, specs=specs)
    loop = closed(plant, design.controller)
    assert np.allclose([at(loop, 0)[0, 0], at(loop, 2j)[1, 1]], [0.3, 0], atol=1e-9)
    error = control.append(*[control.ss(LAG + 1)] * 5) * (control.ss(*loop) - target.to_control())
    assert witness.h2_norm(System(*arrays(error))) == pytest.approx(float(design.cost), rel=1e-8)
    smaller = spajax.reduce_controller(
        spajax.design(plant, POLES, specs=specs[:1]), max_loss=0.1, polish=False
    )
    assert smaller.controller.order < 8 and measured(smaller) == pytest.approx(float(smaller.cost))
    assert at(closed(plant, smaller.controller), 0)[0, 0] == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("sensed", [False, True])
def test_a_mixed_design_is_near_its_bound_in_any_unit_of_time(sensed):
    verdicts = [trust.continuous(plant_for(1, sensed), seed, "mixed") for seed in (0, 6, 12)]
    for verdict in verdicts:
        assert not verdict.faults() and verdict.bound > 0.99 * verdict.measured
        assert verdict.measured == pytest.approx(verdicts[0].measured, rel=2e-4)


@pytest.mark.slow
@pytest.mark.sweep
def test_limits_and_their_prices_are_in_the_plants_units():
    plant = faster(plant_for(1, True), 400)
    free = spajax.design(plant, costs=spajax.H2Cost(outputs=[0, 1, 2, 3]))
    bound = 0.9 * float(spajax.h2_norm(free.closed_loop.to_control()[4, :]))

    def limited(bound):
        limit = spajax.H2Bound(bound, outputs=4)
        return spajax.design(
            plant, 400 * POLES, costs=spajax.H2Cost(outputs=[0, 1, 2, 3]), specs=limit, tol=1e-6
        )

    design, relaxed = limited(bound), limited(1.001 * bound)
    A, B, C, D = closed(plant, design.controller)
    norms = [witness.h2_norm(System(A, B, C[z], D[z])) for z in (slice(4), slice(4, 5))]
    assert np.allclose([design.norms[0], bound - design.margins[0]], norms, rtol=1e-7)
    assert design.prices[0] == pytest.approx(
        float(design.cost - relaxed.cost) / (0.001 * bound), rel=0.05
    )
    assert 0.9 * design.cost < spajax.certify(design).global_lower_bound <= design.cost


@pytest.mark.slow
@pytest.mark.sweep
def test_learned_poles_reach_the_optimum_and_a_start_resumes():
    plant = faster(plant_for(1), 1e3)
    design = spajax.design(plant, spajax.spiral(4, bandwidth=1e3), learn_poles=True)
    assert measured(design) == pytest.approx(float(spajax.design(plant).cost), rel=1e-4)
    assert (design.stats.learning.poles.real < 0).all()
    later = spajax.design(faster(plant, 1.1), start=design)
    assert np.allclose(later.poles, design.poles) and measured(later) == pytest.approx(
        float(later.cost)
    )


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("sensed", [False, True])
@pytest.mark.parametrize(
    "options", [{"h2": 0, "hinf": 1}, {"poles": POLES, "hinf": 1, "tol": 1e-6}]
)
def test_gradients_under_jit_are_those_of_direct_calls(sensed, options):
    plant = plant_for(1, sensed)

    def cost(shift):
        return spajax.design(changed(plant, A=plant.A + shift * jnp.eye(3)), **options).cost

    value, slope = jax.jit(jax.value_and_grad(cost))(0.0)
    assert value == pytest.approx(float(cost(0.0)), rel=1e-6)
    assert slope == pytest.approx(float(cost(5e-3) - cost(-5e-3)) / 1e-2, rel=3e-3)
