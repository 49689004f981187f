import ast
import graphlib
import re

from support import ROOT

LAYERS = [
    "_version",
    "_interrupts",
    "_warnings",
    "_tracing",
    "_status",
    "_linalg",
    "_systems",
    "_cache",
    "_riccati",
    "_poles",
    "_parameterization",
    "_problem",
    "_solvers",
    "_mu",
    "_bounds",
    "_plots",
    "_design",
    "_analysis",
    "_tuning",
    "_recipes",
    "_networks",
    "_files",
    "_flags",
    "_cli",
]


def sources():
    for path in (ROOT / "spajax").rglob("*.py"):
        if not path.name.startswith("__"):
            yield path, path.relative_to(ROOT / "spajax").with_suffix("").parts


def test_imports_flow_one_way():
    for path, parts in sources():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(parts[0]), path


def test_no_modules_import_each_other():
    graph = {}
    for path, parts in sources():
        tree, graph[parts] = ast.parse(path.read_text()), set()
        for_types = [own for own in tree.body if ast.unparse(own).startswith("if TYPE_CHECKING")]
        skipped = {node for block in for_types for node in ast.walk(block)}
        for node in set(ast.walk(tree)) - skipped:
            if isinstance(node, ast.ImportFrom) and node.level:
                names = [node.module] if node.module else [own.name for own in node.names]
                graph[parts] |= {(*parts[: -node.level], *name.split(".")) for name in names}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_one_file_uses_the_unstable_interfaces_of_jax():
    pattern = r"(?:from|import) jax\.(?:_src|core|custom_|experimental|extend|interpreters)"
    users = [path.name for path, _ in sources() if re.search(pattern, path.read_text())]
    assert users == ["unstable.py"]


def test_every_package_says_what_it_computes():
    for path in (ROOT / "spajax").rglob("*.py"):
        assert path.name == "_version.py" or ast.get_docstring(ast.parse(path.read_text())), path


def test_factorizations_go_through_the_wrappers_that_cannot_hang():
    direct = {path.name for path, _ in sources() if "jnp.linalg." in path.read_text()}
    # StateSpace.poles is differentiable, and outside the design path.
    assert direct == {"lapack.py", "statespace.py"}


def test_only_the_layers_that_meet_the_user_ask_whether_values_are_known():
    core = ("_linalg", "_riccati", "_solvers", "_design/verification")
    for path, parts in sources():
        assert not ("/".join(parts).startswith(core) and "is_concrete" in path.read_text()), path


def test_powers_of_epsilon_have_names():
    assert [path.name for path, _ in sources() if "epsilon() **" in path.read_text()] == [
        "tolerances.py"
    ]
