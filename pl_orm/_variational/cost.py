"""What an evaluation or a run costs."""

from collections.abc import Iterable
from typing import NamedTuple


class Cost(NamedTuple):
    shots: int = 0
    circuits: int = 0

    def __str__(self) -> str:
        return f"{self.shots:,} shots in {self.circuits:,} circuits"


def total(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))
