"""Start a worker, and judge what comes back."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from ..measure import THREADS, thread_limits
from .cases import Entry
from .environments import Absent, python_of

TOLERANCE = 0.1  # between maximised log-likelihoods: larch, for one, stops a little short


@dataclass
class Run:
    label: str
    versions: list[str] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    peak: float | None = None  # MB
    imports: float | None = None
    value: float | None = None
    estimates: dict[str, float] | None = None
    small_value: float | None = None
    small_estimates: dict[str, float] | None = None
    stopped_at: float | None = None  # seconds into the fit at full size
    failure: str | None = None

    def gap(self, own: "Run") -> float | None:
        """From netmev's log-likelihood: at full size if both have one, or else at the small."""
        for pair in (self.value, own.value), (self.small_value, own.small_value):
            if None not in pair:
                return pair[0] - pair[1]
        return None

    def disagrees(self, own: "Run") -> bool:
        return (gap := self.gap(own)) is not None and not abs(gap) <= TOLERANCE

    def ratio(self, own: "Run") -> float | None:
        """Its time over netmev's, or a lower bound if it was stopped. None unless they agree."""
        if self.failure or not own.seconds or self.gap(own) is None or self.disagrees(own):
            return None
        return (median(self.seconds) if self.seconds else self.stopped_at) / median(own.seconds)


def run(entry: Entry, function: str, tables: Path, limit: float, runs: int = 7) -> Run:
    try:
        python = python_of(entry.environment)
    except Absent as reason:
        return Run(entry.label, failure=f"not run: {reason}")
    job = [str(tables), entry.adapter, function, entry.settings, limit, runs]
    command = [python, "-m", f"{__package__}.worker", json.dumps(job)]
    variables = thread_limits() | {
        "PYTHONPATH": str(Path(__file__).resolve().parents[2]),
        "XLA_FLAGS": f"--xla_force_host_platform_device_count={THREADS}",  # Biogeme's advice
    }
    with tempfile.TemporaryDirectory() as scratch:  # some packages leave files where they run
        done = subprocess.run(
            command, cwd=scratch, env=os.environ | variables, capture_output=True, text=True
        )
        report = Path(scratch, "result.json")
        result = Run(entry.label, **(json.loads(report.read_text()) if report.exists() else {}))
    if done.returncode == -signal.SIGALRM:
        if result.small_value is None:
            result.failure = f"timed out at {limit:.0f} s on the small sample"
        elif not result.seconds:
            result.stopped_at = limit
    elif done.returncode < 0:
        result.failure = f"failed: {signal.Signals(-done.returncode).name}"
    elif done.returncode:
        print(done.stderr, file=sys.stderr)
        last = (done.stderr.strip() or f"status {done.returncode}").splitlines()[-1]
        result.failure = f"failed: {last[:80].replace('|', '/')}"
    return result
