"""Follows a fit from outside the search."""

import sys
import time

_QUIET_SECONDS = 2.0


class Watcher:
    """Unless `progress` says otherwise, only a long fit reports its iterations."""

    def __init__(self, progress: bool | None, checkpoint: object = None) -> None:
        self._progress, self._checkpoint = progress, checkpoint
        self._shown = time.monotonic()

    def iteration(self, number: int, method: str, value: float, seconds: float) -> None:
        now = time.monotonic()
        if self._progress or (self._progress is None and now - self._shown > _QUIET_SECONDS):
            self._shown = now
            print(
                f"netmev: iteration {number} ({method}), log-likelihood {value:,.4f},"
                f" {seconds:.1f} s",
                file=sys.stderr,
                flush=True,
            )
