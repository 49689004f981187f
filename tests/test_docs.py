import doctest
import inspect
import operator
import pathlib
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import ROOT

import spajax

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DESIGNS = (spajax.Design, spajax.LocalDesign)
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def examples(page):
    """Each with the output that the page shows for it, if any."""
    pattern = r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), re.MULTILINE | re.DOTALL)


def assert_prints(printed, shown):
    assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", shown).split()
    values = (np.array(re.findall(NUMBER, text), float) for text in (printed, shown))
    np.testing.assert_allclose(*values, rtol=0.01, atol=1e-4)


def case(page):
    marks = [] if page.name in ("getting-started.md", "files.md") else [pytest.mark.slow]
    # Each of these compiles for a minute or more.
    marks += [pytest.mark.sweep] * (page.name in ("channels.md", "tuning.md", "uncertainty.md"))
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples(page)])
def test_examples_run_and_their_designs_succeed(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example, shown in examples(page):
        exec(compile(example, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if shown:
            assert_prints(printed, shown)
    if page.name == "getting-started.md" and shutil.which("gcc"):
        assert "with the error r - y as its input" in (tmp_path / "speed.h").read_text()
        source = re.findall(r"^```c\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)[0]
        compiler = ["gcc", "-std=c99", "-Wall", "-Werror", "-I.", "-fsyntax-only", "-xc", "-"]
        subprocess.run(compiler, input=source, text=True, check=True)
    designs = [value for value in names.values() if isinstance(value, DESIGNS)]
    assert designs and all(design.success.all() for design in designs)


FUNCTIONS = [name for name in spajax.__all__ if inspect.isfunction(getattr(spajax, name))]
OTHERS = ["Block", "MuCost", "Network", "PID", "Plant", "Response", "StateSpace"]
OTHERS += ["Plant.from_parameters", "Plant.mixed_sensitivity"]
SEARCHES = ("certify", "design_loop_shaping", "design_robust", "design_tracking")
SEARCHES += ("MuCost", "mu", "plot_mu", "tune")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n in SEARCHES)) for n in FUNCTIONS + OTHERS],
)
def test_docstrings_name_each_argument_and_their_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (
        inspect.getdoc(operator.attrgetter(name)(spajax)),
        {"spajax": spajax, "np": np, "pathlib": pathlib},
    )
    if name in FUNCTIONS:
        signature = inspect.signature(getattr(spajax, name))
        listed = re.findall(r"^    (\w[\w, ]*):", text.split("Args:")[1], re.MULTILINE)
        assert ", ".join(listed).split(", ") == list(signature.parameters)
        assert ("Returns:" in text) == (signature.return_annotation is not None)
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    )
    assert result.attempted and not result.failed


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_resolve():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)]+)", page.read_text()):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {link}"


def test_every_public_name_and_status_is_documented():
    reference, trouble = (
        (ROOT / "docs" / f"{name}.md").read_text() for name in ("reference", "troubleshooting")
    )
    assert [name for name in spajax.__all__ if f"`{name}" not in reference] == []
    assert [status.name for status in spajax.Status if f"`{status.name}`" not in trouble] == []
