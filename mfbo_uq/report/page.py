"""The report: one HTML page that needs no other file and no network."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.report.fits import calibration, profile
from mfbo_uq.report.history import progress, spend
from mfbo_uq.report.maps import category_map, source_map
from mfbo_uq.report.summary import LEGEND, show, summarize

_MOST_PROFILES = 20
_MOST_RUNS = 500


def _pictures(campaign: Campaign, plots: list[Callable[..., object]]) -> Iterator[tuple[str, str]]:
    """Each plot's title and PNG, leaving out those for which there are no data yet."""
    for plot in plots:
        figure = Figure(figsize=(6, 4), layout="constrained")
        ax = figure.subplots()
        try:
            plot(campaign, ax=ax)
        except InputError:
            continue
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=130)
        yield ax.get_title(), base64.b64encode(png.getvalue()).decode()


def render(campaign: Campaign) -> str:
    names, runs = campaign.definition.names, campaign.runs
    profiles: list[Callable[..., object]] = [
        partial(profile, parameter=name) for name in names[:_MOST_PROFILES]
    ]
    latest = runs.tail(_MOST_RUNS).to_numpy(dtype=object)
    pages = Environment(
        loader=PackageLoader("mfbo_uq.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return pages.get_template("page.html").render(
        summary=summarize(campaign),
        legend=LEGEND,
        overview=list(
            _pictures(campaign, [progress, spend, calibration, source_map, category_map])
        ),
        profiles=list(_pictures(campaign, profiles)),
        parameters=len(names),
        runs=[list(runs.columns), *([show(value) for value in row] for row in latest)],
        total=len(runs),
    )
