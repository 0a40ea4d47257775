"""Where a campaign stands, as `mfbo-uq status` prints it."""

from mfbo_uq.report.findings import Findings
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import Section, plain

_MOST_RUNS = 30  # In a table.


def _lines(section: Section) -> list[str]:
    heading, table, lines = section
    rows = table.lines() if table else []
    return [heading if ": " in heading else f"{heading}:", *rows, *lines]


def status(review: Review) -> str:
    found = Findings(review, _MOST_RUNS)
    result = _lines(found.result) if found.result else found.recommendation
    cautions = [f"  - {line}" for line in found.cautions]
    blocks = [
        [found.title, *found.spending],
        [*result, *(f"  {line}" for line in found.design), *found.certainty],
        found.hits,
        *map(_lines, found.leaders + found.candidates),
        [*found.outlook, f"Next: {found.next_step}"],
        ["Worth a look:", *cautions] if cautions else [],
        found.inputs,
        *map(_lines, found.sources),
    ]
    return "\n\n".join("\n".join(map(plain, block)) for block in blocks if block)
