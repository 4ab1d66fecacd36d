"""Time one package on one case, in that package's own Python. `runs.run` starts this.

A module `with_<package>` has a function for each case that it runs. Its positional arguments name
the tables that it reads, and it returns the call to time, which gives (log-likelihood, estimates,
standard errors). What is known so far is written to result.json after each step.
"""

import importlib
import inspect
import json
import math
import os
import platform
import signal
import sys
import time
from importlib.metadata import version
from pathlib import Path

from ..measure import THREADS, peak_megabytes
from ..tables import read_table

ENOUGH_SECONDS = 8  # no further run starts after these


def prepared(case, folder: Path, settings: dict):
    arguments = inspect.signature(case).parameters.values()
    names = [each.name for each in arguments if each.kind is each.POSITIONAL_OR_KEYWORD]
    return case(*(read_table(folder / f"{name}.npz") for name in names), **settings)


def main(folder: str, adapter: str, case: str, settings: dict, limit: float, runs: int) -> None:
    if hasattr(os, "sched_setaffinity"):  # JAX heeds no setting for its threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-THREADS:])
    module = importlib.import_module(f"{__package__}.with_{adapter}")
    libraries = [f"{name} {version(name)}" for name in module.LIBRARIES]
    result = {"versions": [*libraries, f"Python {platform.python_version()}"], "seconds": []}
    imports = peak_megabytes()

    def note(**news) -> None:
        result.update(news)
        Path("result.json").write_text(json.dumps(result))

    def timed(call) -> tuple[float, float, dict]:
        signal.setitimer(signal.ITIMER_REAL, limit)  # ends the process, even inside C
        began = time.perf_counter()
        value, estimates, errors = call()
        took = time.perf_counter() - began
        signal.setitimer(signal.ITIMER_REAL, 0)
        if missing := [name for name, error in errors.items() if not math.isfinite(error)]:
            raise RuntimeError(f"no standard error for {', '.join(missing)}")
        return took, float(value), {name: float(x) for name, x in estimates.items()}

    note()
    _, value, estimates = timed(prepared(getattr(module, case), Path(folder, "small"), settings))
    note(small_value=value, small_estimates=estimates)
    call = prepared(getattr(module, case), Path(folder, "full"), settings)
    while len(result["seconds"]) < runs and sum(result["seconds"]) < ENOUGH_SECONDS:
        took, value, estimates = timed(call)
        if not result["seconds"]:
            note(peak=peak_megabytes(), imports=imports, value=value, estimates=estimates)
        note(seconds=[*result["seconds"], took])


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
