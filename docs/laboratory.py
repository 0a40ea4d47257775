"""Fills in the yields of a table of runs, for the walkthrough's made-up coupling reaction."""

import csv
import math
import random
import sys
from pathlib import Path

SOLVENTS = {"toluene": 0.62, "dioxane": 0.9, "DMF": 0.45, "2-MeTHF": 0.94}
BASES = {"K2CO3": 0.6, "NaH": 1.0, "Et3N": 0.05}


def measure(run: dict) -> str:
    heat, catalyst = float(run["temperature"]), float(run["catalyst"])
    noise = random.Random(f"{heat} {catalyst} {run['solvent']} {run['base']}").gauss(0, 1)
    shape = math.exp(-(((heat - 105) / 55) ** 2) - ((catalyst - 3.5) / 4) ** 2)
    true = 100 * SOLVENTS[run["solvent"]] * BASES[run["base"]] * shape
    found = true + 0.5 * noise if run["source"] == "flask" else 0.7 * true + noise
    return f"{found:.1f}" if found >= 5 else "<5"


if __name__ == "__main__":
    path = Path(sys.argv[1])
    rows = list(csv.DictReader(path.read_text().splitlines()))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({**row, "yield": measure(row)} for row in rows)
