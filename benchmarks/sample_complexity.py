"""The copies that each protocol needs for Tr(Z₁Z₂ρ²) with a mean squared error of 0.01.

ρ is the XX chain's Gibbs state at β = 8β₀. A "measured" count comes from QNodes on orm.mixed: the
mean squared error at a few budgets is fitted with its known form, which is then solved for the
target. An "exact" count solves a closed formula for the variance.

    python benchmarks/sample_complexity.py --plot docs/images/sample_complexity.png
"""

import argparse
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from _shadow_variance import global_covariances, local_covariances
from scipy.optimize import brentq, nnls

import pl_orm

sys.path.insert(0, str(Path(__file__).parents[1] / "tutorials"))
import _xx_model as xx

TARGET = 0.01
GROUPS = 10  # of independent runs, which give each measured count its error bar
CHECKED_WIRES = 5
CORRELATOR = qml.Z(0) @ qml.Z(1)
LOCAL = pl_orm.Ensemble("local", haar=True)


class Chain:
    """One length of the chain, on a device of its own."""

    def __init__(self, length, seed):
        self.length, self.rho = length, xx.gibbs_state(length, 8)
        self.exact = xx.correlation(self.rho @ self.rho)
        self.rng = np.random.default_rng([seed, length])
        self.device = qml.device("orm.mixed", wires=length, seed=self.rng.integers(2**32))

    def qnode(self, protocol, shots):
        @pl_orm.randomize(protocol=protocol, seed=int(self.rng.integers(2**32)))
        @qml.set_shots(int(shots))
        @qml.qnode(self.device)
        def circuit():
            qml.QubitDensityMatrix(self.rho, range(self.length))
            return pl_orm.nonlinear_expval(CORRELATOR)

        return circuit

    def squared_errors(self, protocol, shots, runs):
        circuit = self.qnode(protocol, shots)
        return np.array([(circuit() - self.exact) ** 2 for _ in range(runs)])

    def setting_errors(self, ensemble, each, settings):
        """The mean squared error of a single ORM setting, in each group of settings."""
        protocol = pl_orm.ORM(ensemble=ensemble, num_unitaries=settings)
        run = pl_orm.estimate(self.qnode(protocol, each * settings))
        results = (run() for _ in range(GROUPS))
        return [(settings - 1) * r.stderr**2 + (r.value - self.exact) ** 2 for r in results]


def solve(error):
    """The copies at which a falling ``error`` reaches the target."""
    return brentq(lambda copies: error(copies) - TARGET, 2, 1e12)


def best_orm(error):
    """The least N_U N_M, and its N_M, given the error of one setting as a function of N_M."""
    sizes = np.unique(np.geomspace(2, 1e4, 2000).round())
    counts = np.maximum(1, np.ceil([error(size) / TARGET for size in sizes]))
    return (counts * sizes).min(), sizes[(counts * sizes).argmin()]


def pair_form(shots):
    """The weights of pairs of shot pairs that have no shot, one and two in common."""
    return np.array([(shots - 2) * (shots - 3), 4 * (shots - 2), 2]) / (shots * (shots - 1))


def design_form(shots):
    """On a complete design the settings add no noise."""
    return np.array([1 / shots, 1 / shots**2])


def fitted(form, sizes, errors, copies):
    """``copies(error function)`` for the best fit, with its jackknife error over the groups."""
    errors = np.array(errors)
    scale = errors.mean(axis=1)
    matrix = np.array([form(size) for size in sizes]) / scale[:, None]
    norms = np.linalg.norm(matrix, axis=0)

    def count(groups):
        coefficients = nnls(matrix / norms, groups.mean(axis=1) / scale)[0] / norms
        return copies(lambda size: form(size) @ coefficients)

    left_out = [count(np.delete(errors, group, axis=1)) for group in range(GROUPS)]
    return count(errors), np.std(left_out) * np.sqrt(GROUPS - 1)


def measured_orm(chain, ensemble, form, sizes, settings):
    sizes = [max(2, round(size)) for size in sizes]
    errors = [chain.setting_errors(ensemble, size, settings) for size in sizes]
    return fitted(form, sizes, errors, lambda error: best_orm(error)[0])


def measured_mub(chain, guess, runs):
    sizes, protocol = [round(guess / 3), round(guess)], pl_orm.Shadow(ensemble="mub")
    errors = [chain.squared_errors(protocol, size, GROUPS * runs) for size in sizes]
    return fitted(design_form, sizes, np.reshape(errors, (2, GROUPS, -1)).mean(axis=2), solve)


def haar_form(chain):
    """`haar_variance` has the form of `pair_form`, so three values fix it for every N_M."""
    sizes = [2, 30, 3000]
    values = [pl_orm.haar_variance(chain.rho, CORRELATOR, shots_per_unitary=n) for n in sizes]
    covariances = np.linalg.solve([pair_form(size) for size in sizes], values)
    return lambda size: np.array([pair_form(size) @ covariances])


def check_shadows(chain, ensemble, covariances, runs, copies=40):
    """The library's mean squared error over the formula's, with one shot in each setting."""
    protocol = pl_orm.Shadow(ensemble=ensemble, num_unitaries=copies)
    ratios = chain.squared_errors(protocol, copies, runs) / covariances.pooled(copies)
    return ratios.mean(), ratios.std() / np.sqrt(runs)


def study(length, seed, effort):
    """Each count with its standard error, and the checks of the shadow formulas."""
    chain, word = Chain(length, seed), "ZZ".ljust(length, "I")
    form = haar_form(chain)
    copies, each = best_orm(lambda size: form(size)[0])
    local_sizes = 2.5 ** ((length - 1) / 2) * np.array([0.8, 3, 12])
    row = {
        "global ORM, exact": (copies, 0),
        "global ORM": measured_orm(chain, "haar", form, [each], (8 if length > 8 else 20) * effort),
        "local ORM": measured_orm(chain, LOCAL, pair_form, local_sizes, 5 * length * effort),
    }
    checks = {}
    for name, formula, ensemble in (
        ("global", global_covariances, "clifford"),
        ("local", local_covariances, LOCAL),
    ):
        covariances = formula(chain.rho, word)
        # The paper counts two halves of N snapshots as √2 N copies, though it uses 2N.
        row[f"{name} split"] = solve(covariances.split) / np.sqrt(2), 0
        row[f"{name} pooled"] = solve(covariances.pooled), 0
        if length <= CHECKED_WIRES:
            checks[name] = check_shadows(chain, ensemble, covariances, 40 * effort)
    runs = min(effort, 4) if length > 8 else effort
    row["mub pooled"] = measured_mub(Chain(length, seed + 1), row["global pooled"][0], runs)
    return row, checks


def plot(rows, path):
    figure, panels = plt.subplots(1, 2, figsize=(10, 4.8), sharey=True, layout="constrained")
    lengths = list(rows)
    for panel, kind in zip(panels, ("global", "local"), strict=True):
        curves = [
            (f"{kind} split", 2**0.5, "C7", ":", "Split shadows, all 2N copies (exact)"),
            (f"{kind} pooled", 1, "C1", "-", "Pooled shadows (exact)"),
            (f"{kind} split", 1, "k", "--", "Split shadows, counted as √2 N (exact)"),
            ("mub pooled", 1, "C2", "^", "Pooled shadows, complete mub (measured)"),
            ("global ORM, exact", 1, "C0", "-", "ORM (exact)"),
            (f"{kind} ORM", 1, "C0", "o", "ORM (measured)"),
        ]
        for name, factor, color, style, label in curves:
            if kind == "global" or name.startswith(kind):
                values, errors = factor * np.array([row[name] for row in rows.values()]).T
                errors = errors if errors.any() else None
                panel.errorbar(lengths, values, errors, fmt=style, color=color, label=label, ms=5)
        panel.set(title=f"{kind.capitalize()} unitaries", xlabel="Qubits L", yscale="log")
        panel.set_xticks(lengths)
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("Copies for a mean squared error of 0.01")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def _line(label, cells, digits):
    shown = [f"{v:.{digits}f}" + f" ± {e:.{digits}f}" * bool(e) for v, e in cells]
    return f"{label:>2} " + "".join(f"{cell:>19}" for cell in shown)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="L = 2 to 4, with few runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE", help="save the figure")
    options = parser.parse_args()

    rows, checks = {}, {}
    for length in range(2, 5 if options.small else 11):
        rows[length], checks[length] = study(length, options.seed, 1 if options.small else 10)
        if length == 2:
            print(" L " + "".join(f"{name:>19}" for name in rows[length]))
        print(_line(length, rows[length].values(), 0), flush=True)
    print("\nShadow's mean squared error over the formula's, global and local:")
    for length in filter(checks.get, checks):
        print(_line(length, checks[length].values(), 2))
    if options.plot:
        plot(rows, options.plot)
    if not options.small:
        worst = max(abs(rows[length]["global ORM"][0] / 1100 - 1) for length in range(6, 11))
        gain = rows[10]["global split"][0] / rows[10]["global ORM"][0]
        print(f"\nGlobal ORM, L = 6 to 10: at most {worst:.0%} from 1,100 copies (target: 25%)")
        print(f"Global shadows over global ORM, L = 10: {gain:.1f} (target: at least 3)")
        print(f"CPU time: {time.process_time():.0f} s")
        sys.exit(int(worst > 0.25 or gain < 3))


if __name__ == "__main__":
    main()
