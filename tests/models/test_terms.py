import pytest
import torch
from torch.testing import assert_close

from mfbo_uq import LatentMapKernel, RobustKernel, fit_lmgp
from mfbo_uq.kernels.base import Term, Value, exponent, pairs
from mfbo_uq.kernels.hyper import Hyper, Scatter
from mfbo_uq.models.lmgp.fit import seeded
from mfbo_uq.models.lmgp.objective import Layout
from mfbo_uq.models.lmgp.starts import draw_starts
from mfbo_uq.models.lmgp.warm import export_state, import_state
from tests.fitting.test_loss import assert_paths_agree
from tests.oracle import example


class Trend(Term):
    """A straight line for each source."""

    @staticmethod
    def declare(columns):
        return {"log_slope": Hyper(torch.zeros(1, 1), 0, 1, Scatter(spread=0))}

    def embed(self, rows):
        return rows.sources * self.p["log_slope"].exp(), rows.features

    def between(self, a, b, diag):
        return Value(pairs(a[0], b[0], diag), pairs(a[1], b[1], diag))

    def slopes(self, rows, parts, value, G):
        return {"log_slope": 2 * (G * value.sources * value.designs).sum((1, 2), keepdim=True)}


class WithTrend(RobustKernel):
    terms = (*RobustKernel.terms, Trend)


def with_trend():
    model, X, _ = example("robust")
    model.covar_module = WithTrend(
        4, 3, categorical_levels={2: 3}, bounds=X.aminmax(dim=0)[0] + torch.tensor([[0], [9]])
    )
    return model, X


def test_a_new_term_is_fitted_saved_and_used_with_no_other_change():
    model, X = with_trend()
    starts = draw_starts(model, layout := Layout(model), 4, seeded(0), warm=False)
    by_name = dict(zip(layout.parameters, starts.split(layout.sizes, dim=1), strict=True))
    assert (by_name["covar_module.log_slope"] == 0).all()
    assert_paths_agree(model, 0.08, "loo")
    fit_lmgp(model, seed=0, num_starts=2, max_steps=10, finish_steps=0)
    twin, _ = with_trend()
    assert import_state(twin, export_state(model))
    assert_close(twin.conditional().marginals(X), (model(X).mean, model(X).variance))


def test_squared_distances_are_right_for_few_rows_and_for_many():
    U = torch.randn(2, 200, 3, generator=seeded(0), dtype=torch.float64)
    for V in (U, U[:, :5], U[0, :150]):
        assert_close(exponent(U, V), -(U.unsqueeze(-2) - V.unsqueeze(-3)).square().sum(dim=-1))


@pytest.mark.parametrize("kind", [LatentMapKernel, RobustKernel])
def test_the_stages_of_forward_can_be_called_one_by_one(kind):
    kernel = kind(3, 2, categorical_levels={1: 2}).double()
    X = torch.tensor([[0.1, 0, 0], [0.4, 1, 1], [0.9, 1, 0]], dtype=torch.float64)
    rows = kernel.embed(X, kernel.constants())
    assert_close(kernel.between(rows, rows[:2], False), kernel.forward(X, X[:2]))
