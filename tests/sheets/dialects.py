"""Random tables, and the many ways in which people save them."""

import csv
import io

from openpyxl import Workbook

NAMES = ["T", "time (h)", "Lösung", "p, bar", "feed;rate", "x 1", "Größe", "µ", "yield"]
LEVELS = ["DMF", "Äther", "NA", "None", "a,b", "c;d", 'the "best"', "2-MeTHF", "x|y", "L7", "max"]


def random_table(rng):
    """Its names and its rows. The first column has decimals that leave no doubt of their mark."""
    names, height = rng.sample(NAMES, rng.randint(2, 6)), rng.randint(2, 12)
    kinds = [
        lambda: rng.choice(LEVELS),
        lambda: rng.randint(-999, 999),
        lambda: round(rng.uniform(-5000, 5000), rng.choice([1, 2, 3, 6])),
        lambda: float(f"{rng.uniform(1, 9):.2f}e{rng.randint(-30, 30)}"),
    ]
    columns = [[rng.randint(1, 400) + rng.choice([0.25, 0.5]) for _ in range(height)]]
    for _ in names[1:]:
        kind = rng.choice(kinds)
        columns.append([None if rng.random() < 0.1 else kind() for _ in range(height)])
    return names, [list(row) for row in zip(*columns, strict=True)]


def _laid_out(rng, names, rows):
    lines = [list(names)]
    if rng.random() < 0.2:
        lines.append(["[K]", *[None] * (len(names) - 1)])
    for row in rows:
        lines += [[], list(row)] if rng.random() < 0.1 else [list(row)]
    if rng.random() < 0.2:
        lines.append(["Total", *[None] * (len(names) - 1)])
    if rng.random() < 0.2:
        lines += [[], ["Checked by the night shift"]]
    if rng.random() < 0.2:
        lines = [[None, *line] for line in lines]
    return [["Results of March"], [], *lines] if rng.random() < 0.3 else lines


def saved(rng, names, rows):
    lines = _laid_out(rng, names, rows)
    if rng.random() < 0.15:
        book, content = Workbook(), io.BytesIO()
        for line in lines:
            book.active.append(line)
        book.save(content)
        return content.getvalue()
    mark, gap = rng.choice([(".", ""), (".", ""), (",", ""), (",", "\u00a0"), (".", ",")])

    def spelt(value):
        if not isinstance(value, float):
            return value
        return f"{value:_}".replace(".", mark).replace("_", gap)

    text = io.StringIO()
    csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
    ).writerows([spelt(value) for value in line] for line in lines)
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


PIECES = [
    *',;\t|"\n\r .-+%#=()$e019\0',
    *["Total", "mean", "n/a", " min", "1e999", "1.250", "1,250", "sep=", "```", "\uff11", "\u00b2"],
    *["9" * 500, "\u200b", "\ufeff", "run_id", "Date:", "\x1c", "\u0663"],
]


def damaged(rng, content):
    content = bytearray(content)
    for _ in range(rng.randint(1, 8)):
        start = rng.randint(0, len(content))
        piece = rng.randbytes(2) if rng.random() < 0.1 else rng.choice(PIECES).encode()
        content[start : start + rng.choice([0, 0, 1, 3, 30])] = piece * rng.choice([0, 1, 1, 3])
    return bytes(content)
