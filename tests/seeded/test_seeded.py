"""Under the rules that its checkpoints get, a seed gives what the first release gave."""

import json
import runpy
from pathlib import Path

import pytest

from pl_orm._workflow.runner import Runner

MODULE = runpy.run_path(str(Path(__file__).with_name("cases.py")))
RESULTS = json.loads(Path(__file__).with_name("results.json").read_text())


@pytest.mark.filterwarnings("ignore::pl_orm.AccuracyWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_a_seed_gives_what_it_gave(name, monkeypatch):
    limits = Runner.limits
    monkeypatch.setattr(Runner, "limits", lambda *args: limits(*args).of_first_release())
    for found, stored in zip(MODULE["CASES"][name](), RESULTS[name], strict=True):
        tolerance = 0.1 if isinstance(found, MODULE["ErrorBar"]) else 1e-8
        assert found == pytest.approx(stored, rel=tolerance, abs=1e-11)
