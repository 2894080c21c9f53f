"""Seeded values, gradients, error bars and plans are those of the first release."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import pytest

from pl_orm._workflow.runner import Runner

CASES = runpy.run_path(str(Path(__file__).with_name("cases.py")))["CASES"]
RESULTS = json.loads(Path(__file__).with_name("results.json").read_text())


@pytest.mark.filterwarnings("ignore::pl_orm.AccuracyWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_a_seed_gives_what_it_gave(name, monkeypatch):
    if "gate_noise" in name:  # As for a checkpoint of that release, which has one global rate.
        limits = Runner.limits
        monkeypatch.setattr(
            Runner, "limits", lambda *args: replace(limits(*args), local_gate_noise=False)
        )
    assert CASES[name]() == pytest.approx(RESULTS[name], rel=1e-8, abs=1e-11)
