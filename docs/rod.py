"""The steady temperature along a heated rod, by Jacobi sweeps that can be paused and carried on.

Usage: python rod.py INPUT.json [EARLIER_FOLDER]
"""

import json
import sys
from pathlib import Path

import numpy as np

design = json.loads(Path(sys.argv[1]).read_text())
x = np.linspace(0, 1, 21)
heat = 40 * np.exp(-(((x - design["heater"]) / 0.15) ** 2))
done, temperature = 0, np.zeros_like(x)
if sys.argv[2:]:
    state = np.load(Path(sys.argv[2]) / "state.npz")
    done, temperature = int(state["sweeps"]), state["temperature"]

curve = {}
for sweep in range(done + 1, design["sweeps"] + 1):
    temperature[1:-1] = (temperature[:-2] + temperature[2:] + heat[1:-1] * x[1] ** 2) / 2
    if sweep % 10 == 0 or sweep == design["sweeps"]:
        curve[sweep] = temperature[7]  # At the probe.

np.savez("state.npz", sweeps=design["sweeps"], temperature=temperature)
print(json.dumps({"probe": curve}))
