"""What a device check found."""

import textwrap
from dataclasses import dataclass
from typing import Literal

Status = Literal["ok", "noise", "fault", "skipped"]


@dataclass(frozen=True)
class Finding:
    """The result of one test, and what to do unless its status is ``"ok"``."""

    status: Status
    detail: str
    remedy: str = ""


@dataclass(frozen=True, kw_only=True, repr=False)
class DeviceReport:
    """The result of `check_device`. It is true if the device passed.

    Attributes:
        device: The device's name.
        findings: The `Finding` of each test, by the test's name.
    """

    device: str
    findings: dict[str, Finding]

    @property
    def passed(self) -> bool:
        """Whether no test found a fault. Noise is not one."""
        return all(finding.status != "fault" for finding in self.findings.values())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = []
        for name, finding in self.findings.items():
            status = finding.status.upper() if finding.status == "fault" else finding.status
            text, head = f"{finding.detail} {finding.remedy}", f"{name:<14}{status:<9}"
            lines.append(textwrap.fill(text, 100, initial_indent=head, subsequent_indent=" " * 23))
        is_noisy = any(finding.status == "noise" for finding in self.findings.values())
        verdict = "passed, with hardware noise" if is_noisy else "passed"
        return "\n".join([*lines, f"{self.device} {verdict if self.passed else 'FAILED'}."])
