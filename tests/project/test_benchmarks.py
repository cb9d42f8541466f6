"""The benchmark scripts run at a tiny size, without the peers, and publish what they measure."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="the scripts read peak memory"),
]


def published(folder, script, *words, page="performance.md", table=None):
    """What the script writes into a copy of the page, all else in which must stay."""
    original = ROOT / "docs" / page
    page = shutil.copy(original, folder)
    command = [sys.executable, ROOT / "benchmarks" / f"{script}.py", *words, "--publish", page]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    old, new = (
        re.split(f"<!-- /?{table or script} -->", path.read_text("utf-8"))
        for path in (original, folder / original.name)
    )
    assert new[::2] == old[::2]
    assert new[1].strip() == done.stdout.strip()
    return new[1]


def test_compare_publishes_a_table_and_a_chart(tmp_path):
    pytest.importorskip("matplotlib")
    words = ["--rows", "2000", "--only", "states", "--tools", "floor", "--seconds", "0"]
    assert "| 4 means by 50 domains | 2,000 |" in published(tmp_path, "compare", *words)
    assert (tmp_path / "performance.png").read_bytes().startswith(b"\x89PNG")
    cells = json.loads((tmp_path / "benchmark-results" / "compare.json").read_text())["cells"]
    assert [cell["tool"] for cell in cells if cell["peak_mb"]] == ["sqlsurvey", "floor"]


def test_compare_publishes_the_refits_in_a_table_of_their_own(tmp_path):
    words = ["--table", "refits", "--rows", "1000", "--tools", "--seconds", "0"]
    text = published(tmp_path, "compare", *words, table="refits")
    assert text.count("| 1,000 |") == 4
    assert not (tmp_path / "performance.png").exists()


def test_scale_publishes_a_table(tmp_path):
    text = published(tmp_path, "scale", "--scale", "0.001", "--only", "strata")
    assert "| A total over 100 strata | 2,000 |" in text


def test_scale_fits_and_checks_a_model_on_a_given_file(tmp_path):
    samples = runpy.run_path(str(ROOT / "benchmarks" / "samples.py"))
    file = samples["saved"](samples["clustered"](4000), tmp_path / "given.parquet")
    text = published(tmp_path, "scale", "--only", "logistic", "--file", file)
    assert re.search(r"\| A logistic model .* \| 4,000 \|", text)


def test_the_banner_book_publishes_both_designs(tmp_path):
    text = published(tmp_path, "banner_book", "--rows", "4000", "--questions", "1", "--turns", "1")
    assert "| Clustered |" in text and "| A poll, with rows as units |" in text


def test_the_check_of_a_peer_sees_a_wrong_number_and_a_missing_row():
    names = runpy.run_path(str(ROOT / "benchmarks" / "agreement.py"))
    ours = [[1, "y", None, 10.0, 2.0], [2, "y", None, 20.0, 4.0]]

    def agrees(theirs):
        return names["agrees"](names["differences"](ours, theirs))

    assert agrees(ours[::-1])
    assert not agrees(ours[:1])
    for wrong in ([20.001, 4.0], [20.0, 4.001], [20.0, None], [20.0, float("nan")]):
        assert not agrees([ours[0], [2, "y", None, *wrong]])


def test_the_grid_of_coverage_publishes_the_cells_that_it_is_asked_for(tmp_path):
    words = [
        "--rows",
        "ratio",
        "wald",
        "--designs",
        "Clusters",
        "Satterthwaite",
        "--samples",
        "100",
    ]
    text = published(tmp_path, "coverage", *words, page="coverage.md")
    assert re.search(r"\| Ratio \| 9\d\.0 \(\d\.\d\d\) \|", text)
    assert re.search(r"\| Wald \| \d\.0 \| – \|", text)
