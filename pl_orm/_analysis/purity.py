"""Telling the user when a purity estimate cannot be relied on."""

import inspect
import math
import warnings

from scipy.special import stdtrit

from pl_orm._estimators.variance import Variance

_SIGNIFICANCE = 3


class PurityError(ValueError):
    """The purity estimate is not positive, so a ratio with it means nothing.

    Attributes:
        record: The shots that were spent, which still give Tr(Oρ²) and Tr(ρ²) without bias.
    """

    record: object = None


class PurityWarning(UserWarning):
    """The purity estimate is within three standard errors of zero, or far above one."""


def is_trustworthy(purity: float, variance: Variance) -> bool:
    """Whether the estimate is clearly positive and could be a purity; it warns if not."""
    stderr = math.sqrt(variance.value)
    margin = max(_SIGNIFICANCE, stdtrit(variance.freedom, 0.99)) * stderr
    if margin < purity < 1.1 + margin:
        return True
    cause = "is far above 1" if purity > margin else "cannot be told from zero"
    warnings.warn(
        f"The purity estimate {purity:.3g} ± {stderr:.2g} {cause}, so it and any ratio with it "
        "are unreliable. Use more shots or more settings, or fewer wires.",
        PurityWarning,
        stacklevel=_callers_level(),
    )
    return False


def _callers_level() -> int:
    """The ``stacklevel`` at which a warning names the user's line."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("pl_orm.", "pennylane.")):
        level, frame = level + 1, frame.f_back
    return level
