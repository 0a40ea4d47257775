import subprocess
import sys

import mfbo_uq


def test_every_export_exists():
    assert [getattr(mfbo_uq, name).__name__ for name in mfbo_uq.__all__] == mfbo_uq.__all__


def test_the_tensor_layer_imports_without_the_table_libraries():
    code = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['pandas', 'click', 'pydantic', 'matplotlib']))\n"
        "from mfbo_uq import LMGP, CompositeAcquisition, ValueOfInformation, fit_lmgp, "
        "optimize_over_sources"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
