"""Running all the circuits that the transforms before `randomize` make, within one budget."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_orm._protocols.base import TooFewShots
from pl_orm._workflow.device_runner import DeviceRunner
from pl_orm._workflow.evaluation import Evaluation
from pl_orm._workflow.folds import Folds, is_extrapolation
from pl_orm._workflow.parts import Parts
from pl_orm._workflow.runner import Transformed, expand
from pl_orm._workflow.splitting import Split, has_quantities


class Element(NamedTuple):
    """One element of a broadcast: an evaluation for each copy, and the ordinary tapes' results."""

    split: Split
    evaluations: list[Evaluation]
    ordinary: Any


class Outcome(NamedTuple):
    """All of one call: each part's elements and result, and the result that they combine to."""

    parts: Parts
    elements: list[list[Element]]
    results: list[Any]
    combined: Any


Listener = Callable[[Outcome], None]


def divide(tape: QuantumScript, earlier: qml.CompilePipeline, runner: DeviceRunner) -> Parts:
    """Apply the earlier transforms, and protect any folds that they make."""
    later, protected = runner.later.pipeline, qml.CompilePipeline()
    if tape.shots and has_quantities(tape) and any(map(is_extrapolation, later)):
        raise ValueError(
            "Another transform stands between randomize and mitigate_with_zne, and would not reach "
            "the folded gates. Apply mitigate_with_zne just before randomize or just after it, and "
            "add noise after both, which is above them as a decorator."
        )
    if runner.resumes_first_release():  # Its saved jobs gave each part the whole budget.
        parts = Parts(tape, earlier, may_share=False)
        if runner.owns_first_release(parts.tapes):
            return parts
    for position, bound in enumerate(earlier):
        protected += earlier[position : position + 1]
        if is_extrapolation(bound):
            folds = Folds(earlier[position + 1 :] + later, runner.backend)
            protected.append(qml.transform(folds.protect))
    return Parts(tape, protected)


@contextmanager
def explaining_shares(parts: Parts, part: QuantumScript) -> Iterator[None]:
    """Restate a refusal of one part's budget for the QNode's."""
    try:
        yield
    except ValueError as error:
        if not parts.is_shared or not part.shots:
            raise
        if isinstance(error, TooFewShots):
            raise error.scaled(min(parts.tape.shots)) from None
        error.add_note(
            f"An earlier transform makes {len(parts.tapes)} circuits, which share the shots and "
            f"the limits on circuits. This one has {min(part.shots)} of the "
            f"{min(parts.tape.shots)} shots, so raise any budget named above in proportion."
        )
        raise


def install(
    pipeline: qml.CompilePipeline, position: int, runner: DeviceRunner, listener: Listener | None
) -> None:
    """Replace the transforms before ``position`` with one that applies them and runs the parts."""
    earlier = pipeline[:position]

    def run(tape: QuantumScript) -> Transformed:
        parts = divide(tape, earlier, runner)
        elements: list[list[Element]] = [[] for _ in parts.tapes]
        expanded = []
        for part, options, heard in zip(
            parts.tapes, parts.options(runner.options), elements, strict=True
        ):
            with explaining_shares(parts, part):
                expanded.append(expand(part, runner.with_options(options), _collector(heard)))

        def finish(flat: Sequence[Any]) -> Any:
            left = iter(flat)
            results = [finish(tuple(islice(left, len(tapes)))) for tapes, finish in expanded]
            combined = parts.combine(results)
            parts.check(results)
            if listener is not None:
                listener(Outcome(parts, elements, results, combined))
            return combined

        return [each for tapes, _ in expanded for each in tapes], finish

    for _ in range(position):
        pipeline.pop(0)
    pipeline.insert(0, qml.transform(run))
    if runner.backend.profile.fence and any(map(is_extrapolation, earlier)):
        pipeline.append(qml.transform(Folds(earlier, runner.backend).fit_barriers))


def _collector(heard: list[Element]) -> Callable[..., None]:
    return lambda *element: heard.append(Element(*element))
