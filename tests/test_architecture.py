import ast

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
    "_classical",
    "_poles",
    "_response",
    "_objectives",
    "_solvers",
    "_bounds",
    "_problem",
    "_plots",
    "_design",
    "_analysis",
    "_recipes",
    "_networks",
    "_files",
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


def test_factorizations_go_through_the_wrappers_that_cannot_hang():
    direct = {path.name for path, _ in sources() if "jnp.linalg." in path.read_text()}
    # StateSpace.poles is differentiable, and outside the design path.
    assert direct == {"lapack.py", "statespace.py"}


def test_only_the_layers_that_meet_the_user_ask_whether_values_are_known():
    core = ("_linalg", "_classical", "_solvers", "_design/opening", "_design/solving")
    for path, parts in sources():
        assert not ("/".join(parts).startswith(core) and "is_concrete" in path.read_text()), path


def test_powers_of_epsilon_have_names():
    assert [path.name for path, _ in sources() if "epsilon() **" in path.read_text()] == [
        "tolerances.py"
    ]
