"""Build the API reference from the docstrings: python docs/api.py FOLDER"""

import sys
from pathlib import Path

import pdoc

import mfbo_uq

# The package loads its names on first use, and pdoc sees only those that are loaded.
vars(mfbo_uq).update({name: getattr(mfbo_uq, name) for name in mfbo_uq.__all__})
pdoc.render.configure(docformat="google")
pdoc.pdoc("mfbo_uq", "mfbo_uq.plots", "mfbo_uq.problems", output_directory=Path(sys.argv[1]))
