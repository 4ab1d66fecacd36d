"""`netmev fit`."""

from argparse import Namespace
from itertools import count
from pathlib import Path

from .._ground.errors import require_option
from .._ground.writing import as_path
from .._markets.fit import ShareFit, share_record_of
from .._markets.inference import KINDS as SHARE_KINDS
from .._reports.report import report_suffix
from .._results.record import record_of
from .._results.uncertainty import KINDS
from .data import Data, relative
from .document import Section
from .job import read_job
from .output import require_json_name
from .sources import Files
from .terminal import Exit, say

NOTE = "command line"  # the key of a saved fit's notes


def notes(data: Data, model_file: str | Path | None, out: Path) -> Section:
    """What lets a forecast find the data again, with paths relative to the saved file."""
    own: Section = {"data": data.saved(out.parent)}
    return {NOTE: own | ({"model": relative(model_file, out.parent)} if model_file else {})}


def fit(arguments: Namespace) -> Exit:
    """Estimates the model file's model, writes the files asked for, and prints the summary."""
    for report in arguments.report:
        report_suffix(report)
    files = Files([arguments.out, *arguments.report, arguments.checkpoint])
    path = as_path(arguments.model, "MODEL.toml")
    job = read_job(path, files, needs_model=True)
    require_json_name(arguments.out)
    keys = "method", "starts", "max_iterations", "checkpoint"
    overrides = {key: x for key in keys if (x := getattr(arguments, key)) is not None}
    if arguments.checkpoint is None:
        files.add_output(job.options.get("checkpoint"))
    if arguments.quiet:
        overrides["progress"] = False
    else:
        for name, rows, kept in files.tables.values():
            say(f"read {rows:,} rows of {name}" + f", and kept {len(kept):,}" * (len(kept) < rows))
    kinds = SHARE_KINDS if job.data.layout == "shares" else KINDS
    require_option(kind := arguments.std_errors or kinds[0], kinds, "--std-errors")
    result = job.fit(**overrides)

    # The files come first, since a closed pipe would end the command.
    record = share_record_of(result) if isinstance(result, ShareFit) else record_of(result)
    interrupted = record.ending == "interrupted"
    if arguments.out is not None:
        out = as_path(arguments.out)
        if interrupted and out.is_file():  # an unfinished fit does not replace a finished one
            names = (out.with_stem(f"{out.stem}.interrupted{i or ''}") for i in count())
            out = next(name for name in names if not name.exists())
        result.save(out, notes(job.data, path, out), all_errors=not arguments.leading_errors)
        if interrupted or not arguments.quiet:
            say(f"saved {out}")
    for report in () if interrupted else arguments.report:
        result.report(kind).save(report)
    print(result.summary(kind))
    if interrupted:
        return Exit.INTERRUPTED
    return Exit.DONE if result.converged else Exit.NOT_CONVERGED
