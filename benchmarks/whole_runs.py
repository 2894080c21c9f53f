"""Whole runs of `pl-orm vqe` from Hartree-Fock, with every shot and circuit counted.

Every two-qubit gate, those of the measurement included, is followed by DepolarizingChannel(0.002)
on both wires. Errors are in mHa, against the exact ground energy.
"""

import argparse
import contextlib
import io
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from problems import print_header, print_row, rms

from pl_orm._cli import main

GEOMETRIES = {  # in ångström
    "H₄": "H 0 0 0\nH 0 0 0.9\nH 0 0 1.8\nH 0 0 2.7\n",
    "LiH": "Li 0 0 0\nH 0 0 1.5875\n",
}
RUNS = [
    ("H₂", "--order inf"),
    ("H₂", "--protocol orm --sector"),
    ("H₂", "--order 2"),
    ("H₄", "--order inf"),
    ("LiH", "--order inf"),
]


def run(name, flags, seed, folder):
    arguments = ["vqe", "--json", "--measurement-noise=0.002", f"--seed={seed}", *flags.split()]
    if name in GEOMETRIES:
        (path := Path(folder, "molecule.xyz")).write_text(GEOMETRIES[name])
        arguments.append(f"--molecule={path}")
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()) as output:
        if main(arguments):
            raise SystemExit(f"{name} {flags} failed with the seed {seed}.")
    return json.loads(output.getvalue()) | {"seconds": time.process_time() - start}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", default="", help="run the rows whose start holds this text")
    options = parser.parse_args()
    print_header(
        "Problem", "Flags", "CNOTs", "Steps", "Most shots", "Most circuits", "RMS error",
        "From the parameters", "stderr", "CPU seconds",
    )  # fmt: skip
    for name, flags in RUNS:
        if options.only in f"{name} {flags}":
            with tempfile.TemporaryDirectory() as folder:
                reports = [run(name, flags, seed, folder) for seed in range(options.seeds)]
            column = {
                key: np.array([each[key] for each in reports], dtype=object) for key in reports[0]
            }
            errors = [
                1000 * rms(column[key].astype(float), reports[0]["exact"])
                for key in ("distilled", "noiseless")
            ]
            steps = f"{column['steps'].min()} to {column['steps'].max()}"
            costs = [f"{column[key].max():,}" for key in ("total_shots", "total_circuits")]
            means = 1000 * column["distilled_stderr"].mean(), round(column["seconds"].mean())
            print_row(name, f"`{flags}`", reports[0]["num_cnots"], steps, *costs, *errors, *means)
