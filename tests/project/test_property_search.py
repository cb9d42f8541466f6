"""Run every property again, on more examples than the quick run tries and on different ones."""

import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
def test_the_properties_hold_on_further_examples():
    options = ["--hypothesis-profile=seeded", "--hypothesis-seed=1", "--numprocesses=0", "-q"]
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-m",
            "hypothesis and not spark and not connect and not postgres",
            *options,
        ],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stdout + run.stderr
