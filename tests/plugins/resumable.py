"""A short descent with a checkpoint. As a program, it is killed once in each of many folders."""

import os
import signal
import sys
from pathlib import Path

import numpy.lib.format as npy
import pennylane as qml
import torch
from plugins.problem import ANGLE, randomized

import pl_orm

# Random settings, so that resuming must draw the same again. A step is 3 + 6 jobs.
PROTOCOL = pl_orm.Shadow(ensemble="haar", num_unitaries=12)
NUM_JOBS = 18


def checkpointed(device, path, **options):
    return randomized(
        device, **{"protocol": PROTOCOL, "circuits_per_job": 4, "checkpoint": path, **options}
    )


def descend(qnode):
    """The value and the gradient of two steps."""
    angle, history = torch.tensor(ANGLE, dtype=torch.float64, requires_grad=True), []
    for _ in range(2):
        value = qnode(angle)
        [slope] = torch.autograd.grad(value, angle)
        history.append((value.item(), slope.item()))
        angle = (angle - 0.1 * slope).detach().requires_grad_()
    return history


def interrupt(device, number, action):
    """Call ``action`` in place of starting job ``number``. Returns the jobs that finished."""
    execute, finished, pending = device.execute, [], [action]

    def unreliable(circuits, execution_config):
        if len(finished) == number and pending:
            pending.pop()()
        results = execute(circuits, execution_config)
        finished.append(circuits)
        return results

    device.execute = unreliable
    return finished


def die(*args, **kwargs):
    os.kill(os.getpid(), signal.SIGKILL)


def die_while_writing():
    def write_half(file, array, **options):
        file.write(b"\x93NUM")
        die()

    npy.write_array = write_half


if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):  # Forks save importing everything for each.
        if not (child := os.fork()):
            moment, number, seed = folder.name.split("-")
            device = qml.device("default.qubit", seed=1)
            interrupt(device, int(number), die if moment == "between" else die_while_writing)
            descend(checkpointed(device, folder, seed=None if seed == "None" else int(seed)))
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
