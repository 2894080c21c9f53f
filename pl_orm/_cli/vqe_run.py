"""The run of ``pl-orm vqe``: from its flags to the arguments of `vqe`."""

import argparse
import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import pl_orm
from pl_orm._cli import devices, vqe_ansatz, vqe_problem
from pl_orm._cli.vqe_excitations import excitations
from pl_orm._cli.vqe_sector import sector_of
from pl_orm._core.sector import LEAST_WEIGHT
from pl_orm._variational.state import Folder
from pl_orm._variational.step import Step

PROTOCOLS: dict[str, Callable[[], Any]] = {
    "auto": lambda: "auto",
    "shadow": pl_orm.Shadow,
    "orm": lambda: pl_orm.ORM(allocation="adaptive"),
    "brm": pl_orm.BRM,
}

# Default shots of the final evaluation, tuned on the molecules of benchmarks/whole_runs.py.
_NARROW_SHOTS, _WIDE_SHOTS, _NARROW_QUBITS = 10**6, 10**7, 4  # at a whole order, with no sector
_SHOTS_A_DIMENSION = 5000  # at infinite order, where the error goes as dimension/(shots · weight²)
_FEWEST_DOMINANT_SHOTS, _FEWEST_LAYERED_SHOTS = 16_000, 10**5
# Steps that are scaled by the curvature err at second order, so they need less than the result.
_STEP_SHARE, _FEWEST_STEP_SHOTS = 4, 8000
_QUIET_SECONDS = 5


class Solved(NamedTuple):
    system: vqe_problem.System
    ansatz: vqe_ansatz.Ansatz
    sector: pl_orm.Sector | None
    result: pl_orm.VQEResult


def is_layered(options: argparse.Namespace) -> bool:
    return options.hamiltonian is not None or options.ansatz == "hardware-efficient"


def solve(options: argparse.Namespace) -> Solved:
    if options.hamiltonian is not None:
        system = vqe_problem.from_pauli_file(options.hamiltonian)
    else:
        system = vqe_problem.from_molecule(options.molecule, options.charge or 0)
    start_seed, device_seed, loop_seed = np.random.SeedSequence(options.seed).generate_state(3)
    saved = None if options.checkpoint is None else Folder(options.checkpoint).read()
    is_first_release = saved is not None and saved.rules == 1
    if is_layered(options):
        layers = 2 if options.layers is None else options.layers
        ansatz = vqe_ansatz.hardware_efficient(system, layers, int(start_seed))
    else:
        ansatz = excitations(system, is_first_release=is_first_release)
    sector = None
    if options.sector or (options.sector is None and options.order == math.inf and ansatz.flips):
        sector = sector_of(system, ansatz, words_only=options.protocol in ("orm", "brm"))
    seed = None if options.seed is None else int(device_seed)
    device = devices.open_for_ansatz(options.device, ansatz, options.noise, seed)
    if options.measurement_noise:
        devices.check_channels(device, options.device, "--measurement-noise")

    shots = ceiling = options.shots or _default_shots(options, ansatz, sector)
    if ansatz.flips and not is_first_release:
        ceiling = min(shots, max(shots // _STEP_SHARE, _FEWEST_STEP_SHOTS))
    result = pl_orm.vqe(
        ansatz.hamiltonian,
        ansatz.circuit(options.noise),
        ansatz.start,
        device,
        optimizer=ansatz.optimizer,
        patience=ansatz.patience,
        steps=ansatz.steps if options.steps is None else options.steps,
        shots=ceiling,
        final_shots=min(shots, max(1, (options.budget or 4 * shots) // 4)),
        budget=options.budget,
        circuit_budget=options.circuit_budget,
        protocol=PROTOCOLS[options.protocol](),
        order=options.order,
        sector=sector,
        noise_model=vqe_ansatz.measurement_noise(options.measurement_noise),
        readout=options.readout,
        callback=[] if options.json or sys.stderr.isatty() else _step_lines(),
        checkpoint=options.checkpoint,
        seed=int(loop_seed),
    )
    return Solved(system, ansatz, sector, result)


def _default_shots(
    options: argparse.Namespace, ansatz: vqe_ansatz.Ansatz, sector: pl_orm.Sector | None
) -> int:
    share = sector._share() if sector else 1
    if options.order < math.inf:
        whole = _NARROW_SHOTS if ansatz.num_qubits <= _NARROW_QUBITS else _WIDE_SHOTS
        return int(float(f"{whole * math.sqrt(share):.1e}"))  # the paper's √d
    weight = max((1 - options.noise) ** (2 * ansatz.num_cnots), LEAST_WEIGHT)
    shots = _SHOTS_A_DIMENSION * share * 2**ansatz.num_qubits / weight**2
    return max(
        int(float(f"{shots:.1e}")),
        _FEWEST_DOMINANT_SHOTS if ansatz.flips else _FEWEST_LAYERED_SHOTS,
    )


def _step_lines() -> Callable[[Step], None]:
    """Where no bar can show: a line for each step, held back until the run proves long."""
    start, waiting = time.monotonic(), []

    def report(step: Step) -> None:
        waiting.append(
            f"step {step.index}: {step.energy:.6f} +/- {step.stderr:.6f}, {step.total_shots:,} "
            f"shots in {step.total_circuits:,} circuits so far"
        )
        if time.monotonic() - start > _QUIET_SECONDS:
            print(*waiting, sep="\n", file=sys.stderr, flush=True)
            waiting.clear()

    return report
