"""JAX as people set it: debugging modes, precision, devices and meshes."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from network_support import GRID, REACH, grid_design
from numpy.testing import assert_allclose
from support import POLES, class_optimum, random_matrices, random_plant

import spajax
from spajax._tracing import programs, settings

pytestmark = pytest.mark.each_jax

OTHER = jax.devices()[1]


@contextlib.contextmanager
def debugging():
    with (
        jax.disable_jit(),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


def use(design, folder):
    """What people do with a design, and the arrays that come of it."""
    spajax.save(design, folder / "design.npz")
    spajax.export_c(design, folder / "design.h")
    assert "success" in str(design) and spajax.stability_margins(design).disk_margin > 0
    return jax.tree.leaves(
        [
            design,
            design.controller,
            design.hinf_norm,
            design.simulate(np.ones((4, 3))),
            spajax.h2_norm(design.closed_loop),
            spajax.certify(design).global_lower_bound,
            spajax.reduce_controller(design, 8, polish=False).cost,
        ]
    )


def test_every_public_function_and_method_is_an_entry_point():
    def is_entry_point(function):
        code = settings.entry_point(use).__code__
        return inspect.unwrap(function, stop=lambda own: own.__code__ is code).__code__ is code

    exempt = {"Block", "DesignError", "Learning", "Status", "__version__", "cache_on_disk"}
    for name in set(spajax.__all__) - exempt:
        own = getattr(spajax, name)
        members = [own]
        if inspect.isclass(own):
            # A constructor that `dataclass` writes computes nothing.
            members = [own.__init__] if "def __init__" in inspect.getsource(own) else []
            public = [part for key, part in vars(own).items() if not key.startswith("_")]
            members += [part.fget for part in public if isinstance(part, property)]
            members += filter(inspect.isfunction, public)
        assert all(map(is_entry_point, members)), name


def test_debugging_modes_change_no_design(fresh_programs, tmp_path):
    with debugging(), jax.transfer_guard("disallow"):
        design = spajax.design(random_plant(0), POLES, hinf=1)
        use(design, tmp_path)
    assert design.cost == spajax.design(random_plant(0), POLES, hinf=1).cost


def test_debugging_modes_change_no_gradient():
    def loss(a):
        design = spajax.design(spajax.Plant(a, 1), [0.1, 0.2], throw=False)
        return design.cost + design.controller.D[0, 0]

    with debugging():
        slope = jax.grad(loss)(0.5)
    assert_allclose(slope, (loss(0.5 + 1e-6) - loss(0.5 - 1e-6)) / 2e-6, 1e-7)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.filterwarnings("ignore:spajax is computing in float32")
def test_a_design_keeps_the_precision_of_the_block_that_made_it(x64, tmp_path):
    with jax.enable_x64(x64):
        design = spajax.design(random_plant(0), POLES)
        summary = str(design)
    with jax.enable_x64(not x64):
        assert str(design) == summary
        assert design.controller.A.dtype == (np.float64 if x64 else np.float32)
        if x64:
            assert np.float32 not in [array.dtype for array in use(design, tmp_path)]
    assert_allclose(design.cost, class_optimum(random_plant(0), POLES), 1e-5)


def test_a_plant_from_before_float64_was_set_is_refused():
    with jax.enable_x64(False):
        plant = random_plant(0)
    with pytest.raises(ValueError, match="built before jax_enable_x64 changed"):
        spajax.design(plant)


def test_results_stay_on_the_device_of_the_arguments(tmp_path):
    built = random_plant(0, A=jax.device_put(random_matrices(0)["A"], OTHER))
    for plant in (built, jax.device_put(random_plant(0), OTHER)):
        design = spajax.design(plant, POLES)
        assert_allclose(design.cost, class_optimum(plant, POLES), 1e-9)
        arrays = [own for own in use(design, tmp_path) if isinstance(own, jax.Array)]
        assert all(own.committed and own.devices() == {OTHER} for own in arrays)
    assert not spajax.design(random_plant(0), POLES).cost.committed


def mesh_of(kind):
    return jax.make_mesh((jax.device_count(),), ("x",), (kind,))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_mesh_leaves_no_trace_in_the_programs_that_are_kept(kind, monkeypatch):
    plant, compile_ahead = random_plant(0), programs._ahead_of_time
    expected = spajax.design(plant, POLES).cost

    def with_no_mesh(signature):
        assert jax.sharding.get_abstract_mesh().empty
        return compile_ahead(signature)

    monkeypatch.setattr(programs, "_ahead_of_time", with_no_mesh)
    with jax.set_mesh(mesh_of(kind)):
        assert spajax.design(plant, POLES).cost == expected
        # Under vmap the mesh stays in force, and this norm has no batched argument.
        norms = jax.vmap(lambda k: k * spajax.h2_norm(spajax.StateSpace(0.6, [1] * 7, 1)))
        assert_allclose(norms(jnp.ones(2)), 1.25 * 7**0.5)
    assert spajax.design(plant, POLES).cost == expected


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_network_takes_the_mesh_that_is_set(kind):
    mesh = mesh_of(kind)

    def design(network):
        return spajax.design_local(network, **REACH._asdict(), mesh=mesh, throw=False)

    def cost(network):
        return design(network).cost

    def first_input(controller):
        return controller.step(controller.init(), np.arange(18.0))[1]

    expected = first_input(grid_design().controller)
    with jax.set_mesh(mesh):
        local = design(GRID.network())
        assert_allclose(local.cost, grid_design().cost, 1e-10)
        assert jax.jit(jax.grad(cost)).lower(GRID.network()).out_info.Q.shape == (18,)
        assert_allclose(jax.jit(first_input)(local.controller), expected, atol=1e-10)


MODES, BATCH = np.linspace(0.1, 1.5, 8), PartitionSpec("x")


@jax.vmap
def costs(mode):
    return spajax.design(spajax.Plant(mode, 1), [0.2, 0.4], throw=False).cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "function"),
    [
        (AxisType.Explicit, jax.shard_map(costs, in_specs=BATCH, out_specs=BATCH, check_vma=False)),
        (AxisType.Explicit, jax.sharding.auto_axes(costs, out_sharding=BATCH)),
        (AxisType.Auto, costs),
    ],
    ids=["shard_map", "auto_axes", "automatic axes"],
)
def test_the_sharded_forms_of_the_manual(kind, function):
    mesh = mesh_of(kind)
    with jax.set_mesh(mesh):
        result = jax.jit(function)(jax.device_put(MODES, NamedSharding(mesh, BATCH)))
    assert_allclose(result, [class_optimum(spajax.Plant(own, 1), [0.2, 0.4]) for own in MODES])
    assert len(result.addressable_shards[0].data) == len(MODES) // mesh.size
