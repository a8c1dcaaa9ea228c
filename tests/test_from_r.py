"""jaxeco from real R, through reticulate."""

import os
import re
import subprocess
import sys

import pytest

from tests.processes import ROOT


@pytest.mark.release
def test_the_example_and_the_bridge_work_in_r():
    if not (rscript := os.environ.get("JAXECO_RSCRIPT")):
        pytest.skip("needs R with reticulate: set JAXECO_RSCRIPT to its Rscript")
    sources = 'source("examples/from_r.R"); source("tests/from_r.R")'
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    ran = subprocess.run(
        [rscript, "-e", sources], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    assert "All is well" in ran.stdout


def test_the_manuals_r_code_is_the_examples():
    shown = re.search(r"```r\n(.*?)```", (ROOT / "docs/from-r.md").read_text("utf-8"), re.S)[1]
    example = (ROOT / "examples/from_r.R").read_text("utf-8").splitlines()
    assert [line for line in shown.splitlines() if line not in example] == []
