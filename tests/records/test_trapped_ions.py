"""The tutorial, on a file that the test writes and on the published data."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pytest
from dense import moment, pauli
from records.laboratory import assert_agrees, haar, measure, prepared_state
from scipy.io import savemat

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data" / "brydges2019"
TUTORIAL = runpy.run_path(str(ROOT / "tutorials" / "trapped_ions.py"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the trapped-ion data are not here")


def write(path, **changes):
    unitaries, cells = haar(500, 3), np.empty((500, 3), dtype=object)
    for index in np.ndindex(cells.shape):
        cells[index] = unitaries[index]
    outcomes = (measure(prepared_state(), unitaries, 50) @ [4, 2, 1]).astype(np.uint16)
    fields = {"unitaries": cells, "qstates3": outcomes} | changes
    savemat(path, {name: value for name, value in fields.items() if value is not None})
    return str(path)


def test_the_printed_figures_agree_with_dense_algebra(tmp_path, capsys):
    TUTORIAL["main"]([write(tmp_path / "ions.mat")])
    rows = [line.split()[-3::2] for line in capsys.readouterr().out.splitlines() if "±" in line]
    values, errors = np.array(rows, dtype=float).T
    one, two, three = (prepared_state(range(size)) for size in (1, 2, 3))
    purities = [np.trace(rho @ rho).real for rho in (one, two, three)]
    expected = [
        *-np.log2(purities),
        moment(pauli("ZZ"), two, 1),
        moment(pauli("ZZ"), two) / purities[1],
        moment(pauli("ZZI"), three) / purities[2],
    ]
    assert (errors < 0.08).all()
    assert (abs(values - expected) < 4 * errors).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"qstates3": None}, "qstates<time>"),
        ({"unitaries": None}, "'unitaries'"),
        ({"unitaries": np.ones((500, 3))}, "shape"),
        ({"qstates3": np.full((500, 2), 8)}, "from 0 to 7"),
        ({"qstates3": "text"}, "whole numbers"),
    ],
)
def test_wrong_contents(tmp_path, capsys, changes, message):
    with pytest.raises(SystemExit, match="1"):
        TUTORIAL["main"]([write(tmp_path / "ions.mat", **changes)])
    assert message in capsys.readouterr().err


def test_missing_and_damaged_files(tmp_path, capsys):
    path = tmp_path / "ions.mat"
    whole = Path(write(tmp_path / "whole.mat")).read_bytes()
    for content in None, b"", b"not MATLAB" * 50, whole[:3000]:
        if content is not None:
            path.write_bytes(content)
        with pytest.raises(SystemExit, match="1"):
            TUTORIAL["main"]([str(path)])
        assert f"Cannot analyse {path}" in capsys.readouterr().err


@needs_data
@pytest.mark.parametrize("time", ["0", "5"])
def test_the_published_entropies(time):
    with open(DATA / "published_S2.tsv") as file:
        table = [row for row in csv.DictReader(file, delimiter="\t") if row["time_ms"] == time]
    rows = TUTORIAL["entropies"](TUTORIAL["load"](DATA / f"unitaries_10_T_{time}_flr_1.mat"))
    assert len(rows) == len(table) == 10
    for (entropy, error), published in zip(rows, table, strict=True):
        decimals = len(published["S2"].split(".")[1])
        assert f"{entropy:.{decimals}f}" == published["S2"]
        assert f"{error:.{decimals}f}" == published["stderr"]


@needs_data
def test_the_distilled_correlator_of_the_neel_state():
    rows = TUTORIAL["correlators"](TUTORIAL["load"](DATA / "unitaries_10_T_0_flr_1.mat"))
    assert_agrees(rows["distilled on 1..2"], -1, within=0.05)
    assert rows["distilled on 1..2"].stderr < rows["measured"].stderr / 3 < 0.025
