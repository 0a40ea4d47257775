"""A made-up coupling reaction, which stands in for the laboratory in the walkthrough.

Usage: laboratory.py RUNS.csv fills in the table's yields.
       laboratory.py DESIGN.json SOURCE prints one yield.
"""

import csv
import json
import math
import random
import sys
from pathlib import Path

SOLVENTS = {"toluene": 0.62, "dioxane": 0.8, "DMF": 0.45, "2-MeTHF": 0.94}


def measure(design: dict, source: str) -> float:
    heat, catalyst = float(design["temperature"]), float(design["catalyst"])
    noise = random.Random(f"{source} {heat} {catalyst} {design['solvent']}").gauss(0, 1)
    best_heat = 115 if source == "flask" else 110
    shape = math.exp(-(((heat - best_heat) / 55) ** 2) - ((catalyst - 3.5) / 4) ** 2)
    true = 100 * SOLVENTS[design["solvent"]] * shape
    return round(true + 0.5 * noise if source == "flask" else 0.7 * true + 4 + noise, 1)


path = Path(sys.argv[1])
if path.suffix == ".json":
    print(measure(json.loads(path.read_text()), sys.argv[2]))
else:
    rows = list(csv.DictReader(path.read_text().splitlines()))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({**row, "yield": measure(row, row["source"])} for row in rows)
