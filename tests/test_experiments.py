import json

import cvxpy as cp
import numpy as np
import pytest

from experiments import (
    benchmark,
    benchmark_mu,
    benchmark_networks,
    benchmark_transformed,
    benchmark_tune,
    compilation,
    convergence,
    fir,
    gaps,
    locality,
    multiobjective,
    paper,
    precision,
    tables,
)
from experiments.problems import converter

pytestmark = pytest.mark.slow


def test_paper(tmp_path):
    figures = paper.main(tmp_path, small=True)
    assert figures["fewest feasible taps"] == 30
    assert figures["SPA, 15 poles"]["excess"] < 1e-9 < 1 < figures["FIR, 31 taps"]["excess"]
    assert json.loads((tmp_path / "paper.json").read_text()).keys() == figures.keys()


def test_least_slack_matches_a_direct_search():
    plant = converter()[0]
    x = np.eye(5)
    for _ in range(30):
        x = np.asarray(plant.A) @ x + np.asarray(plant.B) @ cp.Variable((2, 5))
    optimum = cp.Problem(cp.Minimize(cp.sigma_max(x))).solve("CLARABEL")
    assert fir.least_slack(plant, 30) == pytest.approx(optimum, 1e-6)


def test_convergence(tmp_path):
    figures = convergence.main(tmp_path, small=True)
    methods, mixed = figures["converter"], figures["mixed"]["two resonances"]
    costs = [own[8] for name, own in mixed.items() if name.startswith("cost")]
    bounds = [own[8] for name, own in mixed.items() if name.startswith("bound")]
    assert mixed["sum of the least norms"] < max(bounds) < min(costs) < 1.03 * max(bounds)
    assert methods["paper's recipe"][0]["excess"] < 1e-9 < methods["spiral"][0]["excess"]
    assert (tmp_path / "convergence.png").exists()


def test_gaps(tmp_path):
    (row,) = gaps.main(tmp_path, small=True)["state feedback"]
    assert 0 <= row["certified gap"] < min(row["plain gap"], 1e-3)


def test_float32(tmp_path):
    (figures,) = precision.main(tmp_path, small=True).values()
    assert figures["status"] == "SUCCESS" and abs(figures["reported_error"]) < 1e-5


@pytest.mark.sweep
def test_benchmark(tmp_path):
    results = benchmark.main(tmp_path, small=True)
    (row,) = results["comparisons"].values()
    assert row["peer"]["cost"] == pytest.approx(row["spajax"]["cost"], 1e-4)
    assert [run["first"] > 0 for run in results["first calls"]["H2"]] == [True, True]
    assert "| cpu" in results["machine"]


@pytest.mark.sweep
def test_benchmark_of_warm_starts(tmp_path):
    ((cold, warm),) = benchmark_transformed.main(tmp_path, small=True)["resumed"].values()
    assert warm["evaluations"] < cold["evaluations"]
    assert warm["cost"] == pytest.approx(cold["cost"], 1e-4)


@pytest.mark.sweep
def test_benchmark_of_mu(tmp_path):
    (row,) = benchmark_mu.main(tmp_path, small=True).values()
    assert row["spajax"]["cost"] <= row["spajax"]["proven"] < row["dkpy"][0]["cost"]


@pytest.mark.sweep
def test_benchmark_of_tuning(tmp_path):
    (row,) = benchmark_tune.main(tmp_path, small=True).values()
    assert row["spajax"]["cost"] <= 1.001 * min(own["cost"] for own in row.values())


def test_a_table_replaces_only_its_place_in_a_page(tmp_path):
    (tmp_path / "page.md").write_text("a\n<!-- one -->\nold\n<!-- end -->\nb\n<!-- end -->\n")
    tables.publish("page.md", {"one": tables.table(["x", "y"], [[1]])}, tmp_path)
    new = "a\n<!-- one -->\n| x | y |\n|---|---|\n| 1 |  |\n<!-- end -->\nb\n<!-- end -->\n"
    assert (tmp_path / "page.md").read_text() == new
    with pytest.raises(ValueError, match="no place for two"):
        tables.publish("page.md", {"two": ""}, tmp_path)


@pytest.mark.sweep
def test_compilation(tmp_path):
    ways = compilation.main(tmp_path, small=True)["H2"]
    assert [len([run["first"] for run in ways[way]]) for way in compilation.WAYS] == [2, 2, 2]


@pytest.mark.sweep
def test_benchmark_of_networks(tmp_path):
    for row in benchmark_networks.main(tmp_path, small=True).values():
        costs = [peer["cost"] for peer in row["peers"].values()]
        assert costs == pytest.approx([row["spajax"][0]["cost"]] * 2, 1e-6)


def test_locality(tmp_path):
    figures = locality.main(tmp_path, small=True)
    assert figures["local optimum"] == pytest.approx(140.95866360, 1e-9)
    excess = {name: list(points.values()) for name, points in figures["excess"].items()}
    assert excess["taps"] == pytest.approx([0.1703], 1e-3)
    assert 0 < excess["learned poles"][0] < 0.0085 < excess["spiral poles"][0]
    assert figures["central optimum"] < figures["local optimum"]


@pytest.mark.sweep
def test_separate_channels(tmp_path):
    (figures,) = multiobjective.main(tmp_path, small=True).values()
    assert figures["bound"] <= figures["cost"] < figures["rescaled"] <= figures["one solve"]
