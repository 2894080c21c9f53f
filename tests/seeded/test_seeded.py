"""Seeded values, gradients, error bars and plans are those of the first release."""

import json
import runpy
from pathlib import Path

import pytest

CASES = runpy.run_path(str(Path(__file__).with_name("cases.py")))["CASES"]
RESULTS = json.loads(Path(__file__).with_name("results.json").read_text())


@pytest.mark.filterwarnings("ignore::pl_orm.PurityWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_a_seed_gives_what_it_gave(name):
    assert CASES[name]() == pytest.approx(RESULTS[name], rel=1e-8, abs=1e-11)
