"""RMS error of the distilled energy by protocol, and what each of ORM's refinements adds.

The state is the exact ground state with 2% depolarizing noise on each qubit. Measurement gates are
noiseless, and errors are against the dense Tr(Hρ²)/Tr(ρ²).
"""

import argparse

import pennylane as qml
from problems import Problem, chain, molecule, power_of_ten, print_header, print_row, repeat, rms

import pl_orm
from pl_orm import ORM, Shadow

PILOT_SHARE = 0.03


def error(problem, shots, protocol, runs):
    return rms(repeat(problem.qnode(shots, protocol=protocol), runs), problem.exact())


def error_with_pilot(problem, shots, runs):
    """Each run starts with no knowledge, and its pilot's shots come out of the budget."""
    pilot, seeds = int(PILOT_SHARE * shots), iter(range(runs))

    def run():
        protocol = ORM(ensemble="mub", allocation="adaptive")
        qnode = problem.qnode(shots - pilot, protocol=protocol, seed=next(seeds))
        repeat(qml.set_shots(qnode, pilot), 1)
        return qnode()

    return rms(repeat(run, runs), problem.exact())


def error_with_shared_denominator(problem, shots, runs):
    """Tr(Hρ²) over Tr(ρ²), each with half of the shots: ORM as the paper has it."""
    constant = problem.observable.pauli_rep.get(qml.pauli.PauliWord({}), 0.0)
    options = {"protocol": ORM(ensemble="mub")}
    numerator = problem.qnode(
        shots // 2,
        measure=lambda op, order: pl_orm.nonlinear_expval(op - constant * qml.I(0)),
        **options,
    )
    purity = problem.qnode(shots // 2, measure=lambda op, order: pl_orm.purity(), seed=1, **options)
    return rms(repeat(lambda: constant + numerator() / purity(), runs), problem.exact())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="small problems get more")
    runs = parser.parse_args().runs
    hydrogen = Problem.at_ground("H₂, 4 qubits", molecule("H2"))
    six, eight = (Problem.at_ground(f"Ising chain, {n} qubits", chain(n)) for n in (6, 8))

    print_header("Problem", "Shots", "ORM `mub`", "Shadow `mub`", "Shadow `local`")
    for problem, shots in (
        (hydrogen, 10**5),
        (hydrogen, 10**6),
        (six, 10**5),
        (six, 10**6),
        (eight, 10**6),
    ):
        protocols = ORM(ensemble="mub"), Shadow(ensemble="mub"), Shadow(ensemble="local")
        count = runs * {4: 10, 6: 2, 8: 1}[len(problem.wires)]
        print_row(
            problem.name, power_of_ten(shots), *(error(problem, shots, p, count) for p in protocols)
        )

    print_header(
        "Problem, 1e6 shots", "`mub`, shared denominator", "`mub`, adaptive", "`clifford`",
        "`clifford`, reference",
    )  # fmt: skip
    for problem in hydrogen, six:
        count = runs * (4 if problem is hydrogen else 1)
        print_row(
            problem.name,
            error_with_shared_denominator(problem, 10**6, count),
            error_with_pilot(problem, 10**6, count),
            error(problem, 10**6, ORM(ensemble="clifford"), runs // 2),
            error(problem, 10**6, ORM(ensemble="clifford", reference=problem.vector), runs // 2),
        )


if __name__ == "__main__":
    main()
