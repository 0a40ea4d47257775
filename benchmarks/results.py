"""Rewrite the tables and figures of the README and the docs from the result files."""

import re
from pathlib import Path

from benchmarks.tables import league, measures
from benchmarks.tables.paper import distance_table, paper_figure, paper_table

ROOT = Path(__file__).parents[1]
TABLES = {
    make.__name__: make
    for make in (
        measures.headline_table,
        league.league_table,
        league.problem_table,
        measures.step_table,
        measures.calibration_table,
        measures.stopping_table,
        measures.screening_table,
        measures.scale_table,
        paper_table,
        distance_table,
    )
}
FIGURES = {"headline.png": league.league_figure, "paper.png": paper_figure}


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
    for name, draw in FIGURES.items():
        if figure := draw():
            figure.savefig(ROOT / "docs" / name, dpi=90)


if __name__ == "__main__":
    main()
