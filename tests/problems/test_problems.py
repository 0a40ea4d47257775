import numpy as np
import pytest
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from mfbo_uq import problems

ANALYTIC = [
    "wave",
    "borehole",
    "wing",
    "hartmann_good",
    "hartmann_junk",
    "halves",
    "branin_flipped",
    "styblinski",
]


def ends(problem):
    return [(p.low, p.high) for p in problem.parameters]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("wing", [0.19, 1.14, 5.75]), ("borehole", [3.67, 1.37, 0.41, 0.48])],
    ids=["wing, as in the paper", "borehole, unlike the paper's table"],
)
def test_relative_errors_of_the_cheap_sources(name, expected):
    problem = problems.load(name)
    X = qmc.scale(qmc.Sobol(len(problem.names), seed=0).random(2**14), *np.transpose(ends(problem)))
    truth, *cheap = (formula(X) for formula in problem.formulas)
    assert [np.sqrt(np.mean((y - truth) ** 2) / truth.var()) for y in cheap] == pytest.approx(
        expected, abs=0.02
    )


@pytest.mark.parametrize("name", ANALYTIC)
def test_the_stated_optimum_is_the_optimum(name):
    problem = problems.load(name)
    options = {
        "vectorized": True,
        "updating": "deferred",
        "tol": 1e-7,
        "popsize": 30,
        "strategy": "rand1bin",
    }
    found = differential_evolution(
        lambda X: problem.formulas[0](np.atleast_2d(X.T)), ends(problem), seed=1, **options
    )
    assert found.fun == pytest.approx(problem.optimum, abs=2e-3)


def test_starts_have_their_sizes_and_do_not_meet_the_goal():
    problem = problems.load("wave")
    start = problem.start(3)
    assert start["source"].value_counts(sort=False).tolist() == problem.start_sizes
    assert min(map(problem.regret, start.to_dict("records"))) > problem.tolerance


def test_hoip_joins_its_files_by_name_or_by_code(data):
    for name, expected in (("hoip", [0.68, 0.69]), ("hoip_coded", [0.12, 0.32])):
        problem = problems.load(name, data)
        wide = problem.table.pivot(index=problem.names, columns="source", values="energy")
        assert wide.count().tolist() == [480, 179, 240]
        assert (wide.corr()["HF"][1:] ** 2).tolist() == pytest.approx(expected, abs=0.01)
        assert wide["HF"].idxmin() == ("III", "FA", "THTO")


def test_the_other_loaders(data):
    cofs, nta = problems.load("cofs", data / "cofs"), problems.load("nta", data)
    assert (len(cofs.table), len(cofs.parameters), cofs.table["cof"][0]) == (2 * 608, 14, "05000N2")
    assert (len(nta.table), len(nta.parameters), nta.optimum) == (2 * 223, 10, 255)
    assert problems.dns_rom(data)["source"].value_counts(sort=False).tolist() == [70, 110, 170, 250]
