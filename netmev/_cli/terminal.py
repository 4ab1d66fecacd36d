"""What the command tells its caller: messages and exit codes."""

import sys
from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    CLOSED_PIPE = 141


def say(message: object) -> None:
    print(f"netmev: {message}", file=sys.stderr, flush=True)
