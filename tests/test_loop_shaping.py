import control
import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import assert_fit_for_a_gpu, at, random_matrices

import spajax

S, DT = control.tf("s"), 2e-3
# Example 9.3 of Skogestad and Postlethwaite, Multivariable Feedback Control.
G, W1 = 200 / (10 * S + 1) / (0.05 * S + 1) ** 2, (S + 2) / S
LEAST = 2.33877


def by_formulas(shaped, factor=1.1):
    """The least level, and in continuous time Glover and McFarlane's controller of r − y."""
    A, B, C, D = control.ssdata(shaped)
    solve = scipy.linalg.solve_discrete_are if shaped.dt else scipy.linalg.solve_continuous_are
    at_input, at_output = np.eye(D.shape[1]) + D.T @ D, np.eye(len(D)) + D @ D.T
    X = solve(A, B, C.T @ C, at_input, s=C.T @ D)
    Z = solve(A.T, C.T, B @ B.T, at_output, s=B @ D.T)
    least = np.sqrt(1 + np.linalg.eigvals(X @ Z).real.max())
    square, F = (factor * least) ** 2, -np.linalg.solve(at_input, D.T @ C + B.T @ X)
    L = square * np.linalg.solve((1 - square) * np.eye(len(A)) + Z @ X, Z @ C.T)
    return least, control.ss(A + B @ F + L @ (C + D @ F), -L, B.T @ X, D.T)


def four_blocks(process, K):
    """The peak of [I; K]·(I + GK)⁻¹·[I G], by SLICOT."""
    (m, p), A, B, C, D = process.D.shape, *control.ssdata(process)
    error = np.hstack([np.eye(m), -D, -D])
    direct = np.vstack([error, np.eye(p, m + 2 * p, m + p), error])
    B, C = np.hstack([np.zeros((len(A), m)), B, B]), np.vstack([-C, np.zeros((p, len(A))), -C])
    loop = control.ss(A, B, C, direct, process.dt).lft(K, p, m)
    assert (np.abs(loop.poles()) - 1 if loop.dt else loop.poles().real).max() < 0
    return control.linfnorm(loop, 1e-10)[0]


def check(design, process, weight):
    """The level and the cost are those of the controller, for a single loop."""
    K = design.controller.to_control()
    frequencies = np.geomspace(1e-4, np.pi / K.dt if K.dt else 1e6, 20_000)
    points = np.exp(1j * K.dt * frequencies) if K.dt else 1j * frequencies
    g, w, k = (own(points) for own in (process, weight, K))
    level = (np.hypot(1, abs(k / w)) * np.hypot(1, abs(g * w)) / abs(1 + g * k)).max()
    assert_allclose(design.level, level, 1e-5)
    assert_allclose(design.cost, four_blocks(control.ss(process), K), 1e-6)


@pytest.fixture(scope="module")
def design():
    return spajax.design_loop_shaping(G, W1)


def test_the_textbook_example(design, tmp_path):
    check(design, G, W1)
    assert_allclose(design.least_level, LEAST, 1e-5)
    assert LEAST < design.level < 1.1 * LEAST
    assert_allclose(at(design.controller, 3j), (W1 * by_formulas(control.ss(G * W1))[1])(3j), 1e-8)

    spajax.save(design, tmp_path / "design.npz")
    loaded = spajax.load(tmp_path / "design.npz")
    assert (loaded.level, loaded.least_level) == (design.level, design.least_level)
    jax.tree.map(assert_allclose, loaded._shaping, design._shaping)


def test_the_summary_has_the_least_level(design):
    assert "the least is 2.33877" in str(design)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((G, W1), {"factor": 1}, "factor is 1.*more than 1"),
        ((G, W1), {"factor": 1 + 1e-15}, "rounding spoils.*2.34.*Raise factor"),
        ((G, S + 1), {}, "W1 has no state-space form"),
        ((G, np.eye(2)), {}, "W1 has 2 outputs.*each input of G"),
        ((G, W1, np.eye(2)), {}, "W2 has 2 inputs.*each output of G"),
        ((G, control.c2d(W1, DT)), {}, "W1 is sampled.*continuous"),
        ((G * S / 20, W1), {}, "W2·G·W1.*not detectable.* at 0.*cancels"),
    ],
)
def test_bad_requests(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        spajax.design_loop_shaping(*arguments, **options)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_time_changes_nothing(design, unit):
    s = unit * S
    other = spajax.design_loop_shaping(200 / (10 * s + 1) / (0.05 * s + 1) ** 2, (s + 2) / s)
    assert_allclose([other.level, other.cost], [design.level, design.cost], 1e-7)
    assert_allclose(at(other.controller, 3j / unit), at(design.controller, 3j), 1e-7)


@pytest.mark.slow
def test_a_sampled_loop(design):
    held, weight = control.c2d(control.ss(G), DT), control.c2d(W1, DT, "tustin")
    direct = spajax.design_loop_shaping(G, W1, dt=DT)
    assert_allclose(direct.least_level, by_formulas(held * weight)[0], 1e-7)
    assert_allclose(spajax.design_loop_shaping(held, W1).level, direct.level, 1e-7)
    assert direct.level < 1.1 * direct.least_level
    for own in (direct, spajax.sample(design, DT)):
        check(own, held, weight)
    phase = control.margin(G * control.tf(design.controller.to_control()))[1]
    assert_allclose(spajax.stability_margins(direct).phase_margin, phase, 0.05)


@pytest.mark.slow
def test_reduction_keeps_the_weights_and_the_level(design):
    reduced = spajax.reduce_controller(design, max_loss=0.05)
    check(reduced, G, W1)
    assert reduced.controller.order == 2 and np.abs(reduced.controller.poles).min() < 1e-9
    assert reduced.least_level == design.least_level and reduced.level < 1.05 * design.level
    with pytest.raises(ValueError, match="1 modes that are in its weights"):
        spajax.reduce_controller(design, 0)


@pytest.mark.slow
def test_a_batch_under_jit(design):
    def shaped(corner):
        return spajax.design_loop_shaping(G, (0, 1, corner, 1), throw=False)

    designs = jax.jit(jax.vmap(shaped))(np.array([2.0, 4.0]))
    assert_allclose([designs.level[0], designs.cost[0]], [design.level, design.cost], 1e-7)
    assert_allclose(designs.least_level[1], by_formulas(control.ss(G * (S + 4) / S))[0], 1e-8)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("seed", range(5))
def test_several_loops_with_feedthrough(seed, dt):
    m = random_matrices(seed, 2, m=3)
    process = control.ss(m["A"], m["B"], m["C"], m["D"])
    before, after = control.ss(W1), control.ss(5 / (S + 5))
    design = spajax.design_loop_shaping(process, before, [after, 2, 1], factor=1.05, dt=dt)
    before, after = control.append(before, before), control.append(after, np.diag([2, 1]))
    if dt:
        process = control.c2d(process, dt)
        before, after = (control.c2d(own, dt, "tustin") for own in (before, after))
    least, K = by_formulas(after * process * before, 1.05)
    assert_allclose(design.least_level, least, 1e-7)
    assert least < design.level < 1.05 * least
    assert_allclose(design.cost, four_blocks(process, design.controller.to_control()), 1e-6)
    if not dt:
        assert_allclose(at(design.controller, 1j), (before * K * after)(1j), 1e-6)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("dt", [0, DT])
def test_every_transformation(dt):
    def figures(values):
        corner, gain, factor = values
        A, B, C, D = control.ssdata(G)
        own = spajax.design_loop_shaping(
            (A, gain * B, C, D), (0, 1, corner, 1), factor=factor, dt=dt, throw=False
        )
        response = own.controller.frequency_response(3.0).real[0, 0]
        return jax.numpy.stack([own.least_level, own.level, own.cost, response]), own.status

    values = np.array([2, 1, 1.1])
    both = jax.jit(jax.vmap(jax.jacrev(figures, has_aux=True)))
    batch = np.stack([values, [2, 1, 0.9]])
    slopes, statuses = both(batch)
    differences = [
        (figures(values + step)[0] - figures(values - step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)
    ]
    assert_allclose(slopes[0], np.transpose(differences), 1e-4, 1e-6)
    assert statuses.tolist() == [0, spajax.Status.BAD_SPECIFICATION] and not slopes[1].any()
    assert_fit_for_a_gpu(both.trace(batch))
