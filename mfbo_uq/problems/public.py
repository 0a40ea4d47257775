"""Loaders of other people's data, from the files as they are published.

Each takes a folder that holds the files, directly or in a subfolder named after the data set.
docs/benchmarks.md credits the data's authors.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.errors import InputError
from mfbo_uq.problems.problem import Problem
from mfbo_uq.study.specs import Categorical, Parameter, Real, Source

PUBLISHED = {
    "hoip": "github.com/Bostanabad-Research-Group/GP-Plus, under datasets/",
    "cofs": "github.com/Atinary-technologies/chem-MFBO, under data/raw/",
    "nta": "github.com/tythegsr/SpectralGPPlus, under data/ in its history",
    "dns_rom": "github.com/tythegsr/SpectralGPPlus, under experiments/data/DNS_ROM/",
}
_HALIDES = "BrBrBr BrBrCl BrBrI BrClCl BrClI BrII ClClCl ClClI ClII III"
_CATIONS = "Cs FA MA"
# Each file numbers only the solvents that it has, so one code names different solvents.
_HOIP_FILES = {
    "HF": (
        "HOIP_noisy.csv",
        "ACE CH3OH CHCl3 DMA DMF DMSO ETH FAM GBL H2O IPA MCR NM NMP PYR THTO",
    ),
    "LF1": ("sample_low2.csv", "ACE DMF MCR NM NMP THTO"),
    "LF2": ("sample_low3.csv", "ACE DMF DMSO GBL MCR NM NMP THTO"),
}


def _read(folder: str | Path, data_set: str, name: str, width: int, **options: Any) -> pd.DataFrame:
    where = f"It is published at {PUBLISHED[data_set]}."
    for path in (Path(folder, data_set, name), Path(folder, name)):
        if path.is_file():
            try:
                table: pd.DataFrame = pd.read_csv(path, encoding="utf-8-sig", **options)
            except ValueError as error:
                raise InputError(f"{path} is not the published file: {error}. {where}") from error
            if table.shape[1] != width:
                raise InputError(f"{path} has {table.shape[1]} columns, not {width}. {where}")
            return table
    raise InputError(f"There is no {name} in {folder}. {where}")


def _problem(
    table: pd.DataFrame, inputs: Sequence[str], objective: str, direction: str, **rest: Any
) -> Problem:
    parameters: list[Parameter] = [
        Real(name, table[name].min(), table[name].max())
        if pd.api.types.is_numeric_dtype(table[name])
        else Categorical(name, sorted(set(table[name])))
        for name in inputs
    ]
    values = table[objective][table["source"] == rest["sources"][0].name]
    return Problem(
        parameters=parameters,
        objective=objective,
        direction=direction,
        optimum=float(values.min() if direction == "minimize" else values.max()),
        table=table.reset_index(drop=True),
        **rest,
    )


def hoip(folder: str | Path, *, by_code: bool = False) -> Problem:
    """Binding energy of perovskite and solvent pairs: three categorical inputs, three sources.

    `by_code` joins the files on their raw solvent codes, which makes the cheap sources mislead.
    """
    parts = []
    for source, (name, solvents) in _HOIP_FILES.items():
        raw = _read(folder, "hoip", name, 5, header=None, dtype=float)
        solvents = _HOIP_FILES["HF"][1] if by_code else solvents
        levels = {"halide": _HALIDES, "cation": _CATIONS, "solvent": solvents}
        columns = {
            column: np.array(names.split())[raw[i].to_numpy().astype(int)]
            for i, (column, names) in enumerate(levels.items())
        }
        parts.append(pd.DataFrame({**columns, "source": source, "energy": raw[4]}))
    return _problem(
        pd.concat(parts),
        list(levels),
        "energy",
        "minimize",
        sources=[Source("HF", 15), Source("LF1", 10), Source("LF2", 5)],
        budget=1800,
        start_sizes=[15, 20, 15],
    )


def hoip_coded(folder: str | Path) -> Problem:
    """HOIP with the solvent codes taken at face value."""
    return hoip(folder, by_code=True)


def cofs(folder: str | Path) -> Problem:
    """Xe/Kr selectivity of 608 covalent organic frameworks; costs are average hours a run."""
    raw = _read(folder, "cofs", "converted_data_raw.csv", 17)
    inputs = ["pore_diameter", "void_fraction", "surface_area", "density"]
    inputs += ["B", "O", "C", "H", "Si", "N", "S", "P", "halogens", "metals"]
    raw.columns = pd.Index(["cof", *inputs, "GCMC", "Henry"])
    raw["cof"] = raw["cof"].str.removeprefix("b'").str.removesuffix("_ddec.cif'")
    return _problem(
        raw.melt(["cof", *inputs], var_name="source", value_name="selectivity"),
        inputs,
        "selectivity",
        "maximize",
        sources=[Source("GCMC", 230.1 / 60), Source("Henry", 16.6 / 60)],
        budget=400,
        start_sizes=[3, 3],
        nested_start=True,
    )


def nta(folder: str | Path) -> Problem:
    """Bulk modulus of 223 M2AX alloys: three categorical and seven numeric inputs.

    Only the expensive source is public. The source named `synthetic` is made here, from the
    true modulus, a bias that depends on the alloy and a fixed scatter.
    """
    raw = _read(folder, "nta", "data_M.csv", 13)
    inputs, modulus = list(raw.columns[:10]), raw.iloc[:, 10].astype(float)
    bias = 15 * np.sin(6 * raw.iloc[:, 3] + 4 * raw.iloc[:, 7])
    scatter = 8 * np.random.default_rng(0).standard_normal(len(raw))
    both = raw[inputs].assign(DFT=modulus, synthetic=0.8 * modulus + bias + scatter)
    return _problem(
        both.melt(inputs, var_name="source", value_name="bulk_modulus"),
        inputs,
        "bulk_modulus",
        "maximize",
        sources=[Source("DFT", 10), Source("synthetic", 1)],
        budget=1000,
        start_sizes=[5, 20],
    )


def dns_rom(folder: str | Path) -> pd.DataFrame:
    """Toughness of porous metal from a direct simulation (`high`) and three reduced models.

    No costs are published, so this is a table to test predictions on, not a `Problem`.
    """
    columns = [*(f"x{i + 1}" for i in range(6)), "source", "toughness"]
    parts = [
        _read(folder, "dns_rom", f"Data_{source}.csv", 8, header=None, dtype=float)
        .set_axis(columns, axis="columns")
        .assign(source=source)
        for source in ("high", "LF1", "LF2", "LF3")
    ]
    return pd.concat(parts, ignore_index=True)
