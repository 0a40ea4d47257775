"""Rewrite the tables and the figure of the README and the docs from the result files."""

import re
from pathlib import Path

from benchmarks import curves, variation
from benchmarks.tables import league, measures
from benchmarks.tables.paper import distance_table, paper_figure, paper_table

ROOT = Path(__file__).parents[1]
TABLES = {
    make.__name__: make
    for make in (
        measures.headline_table,
        league.league_table,
        measures.step_table,
        measures.responsiveness_table,
        measures.calibration_table,
        measures.stopping_table,
        measures.screening_table,
        measures.funnel_table,
        measures.chance_table,
        measures.error_table,
        measures.scale_table,
        measures.kill_table,
        curves.tuning_table,
        curves.curve_step_table,
        variation.plates_table,
        variation.bracket_table,
        paper_table,
        distance_table,
    )
}


def refreshed(page: str) -> str:
    """The page with the table after each `<!-- name_table -->` comment made anew."""
    return re.sub(
        r"<!-- (\w+_table) -->\n(\|.*\n)*",
        lambda found: f"<!-- {found[1]} -->\n{TABLES[found[1]]()}\n",
        page,
    )


def main() -> None:
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        path.write_text(refreshed(path.read_text(encoding="utf-8")), encoding="utf-8")
    paper_figure().savefig(ROOT / "docs" / "paper.png", dpi=90)


if __name__ == "__main__":
    main()
