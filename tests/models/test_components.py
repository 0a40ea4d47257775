import torch
from torch.testing import assert_close

from mfbo_uq import RobustKernel, fit_lmgp
from mfbo_uq.kernels.base import Component, exponent
from mfbo_uq.kernels.hyper import Scatter
from mfbo_uq.models.lmgp.fit import seeded
from mfbo_uq.models.lmgp.objective import MapObjective
from mfbo_uq.models.lmgp.starts import draw_starts
from mfbo_uq.models.lmgp.warm import export_state, import_state
from tests.fitting.test_loss import assert_slopes_are_right
from tests.oracle import example


class WithTrend(RobustKernel):
    """Also a plane that all sources share."""

    def add_parameters(self):
        super().add_parameters()
        self.declare("log_slope", torch.zeros(1, 1), 0, 1, Scatter(spread=0))

    def components(self, rows):
        trend = Component(rows.numeric * self.log_slope.exp(), rows.numeric[..., :0])
        return [*super().components(rows), trend]


def with_trend():
    model, X, _ = example("robust")
    model.covar_module = WithTrend(
        4, 3, categorical_levels={2: 3}, bounds=X.aminmax(dim=0)[0] + torch.tensor([[0], [9]])
    )
    return model, X


def test_a_new_component_is_fitted_saved_and_used_with_no_other_change():
    model, X = with_trend()
    starts = draw_starts(model, objective := MapObjective(model), 4, seeded(0), warm=False)
    assert (objective.by_name(starts)["covar_module.log_slope"] == 0).all()
    assert_slopes_are_right(model, 0.08, "loo")
    fit_lmgp(model, seed=0, num_starts=2, max_steps=10, finish_steps=0)
    twin, _ = with_trend()
    assert import_state(twin, export_state(model))
    assert_close(twin.conditional().marginals(X), (model(X).mean, model(X).variance))


def test_squared_distances_are_right_for_few_rows_and_for_many():
    U = torch.randn(2, 200, 3, generator=seeded(0), dtype=torch.float64)
    for V in (U, U[:, :5], U[0, :150]):
        assert_close(exponent(U, V), -(U.unsqueeze(-2) - V.unsqueeze(-3)).square().sum(dim=-1))
