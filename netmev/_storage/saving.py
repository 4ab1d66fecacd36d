"""Turns a result into a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._choice.forecaster import setting_of
from .._files.envelope import MODEL, write_document
from .._files.json_values import pack
from .._ground.arrays import Bools, Floats
from .._ground.errors import EstimationWarning
from .._ground.memory import available_bytes
from .._ground.writing import PathLike, require_writable
from .._markets.fit import ShareFit, share_record_of
from .._results.estimates import Estimates
from .._results.record import Record, record_of
from .._results.uncertainty import KINDS, is_large, leading
from .._routes.forecaster import RouteForecaster, route_setting_of
from .estimation import write_estimation
from .forecasting import write_params, write_setting
from .routes import write_routes
from .shares import write_share_record

_MOST_SAVED_SLOPES = 1 << 24
_PAIR_BYTES = 150  # for each pair of parameters: three covariances, and their text


def save(result: Any, path: PathLike, notes: dict[str, Any], all_errors: bool) -> None:
    require_writable(path)
    if isinstance(result, RouteForecaster):
        setting = route_setting_of(result)
        content = {"params": write_params(setting.params), "routes": write_routes(setting)}
    else:
        content = write_setting(setting_of(result))
    if isinstance(result, Estimates):
        content["estimation"] = _estimation(record_of(result), all_errors)
    if isinstance(result, ShareFit):
        content["shares"] = write_share_record(share_record_of(result))
    write_document(path, MODEL, {"notes": notes} | content)


def _estimation(record: Record, all_errors: bool) -> dict[str, Any]:
    roots = dict.fromkeys(KINDS, (np.zeros((len(record.params), 0)), ~record.fixed))
    large = is_large(record.fixed)
    whole = large and _PAIR_BYTES * len(record.free) ** 2 < available_bytes()
    for kind in KINDS:
        with _dispensable(f"the {kind} covariance"):
            if all_errors or not large:
                if whole:
                    record.uncertainty.complete(kind)
                roots[kind] = record.uncertainty.root(kind)
            elif kind != "bhhh":  # which has no part without the whole
                roots[kind] = _leading_root(record, kind)
    written, slopes = write_estimation(record, roots), None
    if record.constants is None:
        return written
    if record.constants * len(record.free) <= _MOST_SAVED_SLOPES:
        with _dispensable("the constants' slopes, which intervals need"):
            slopes = record.uncertainty.constant_slopes()
    return written | {"constant_slopes": None if slopes is None else pack(slopes)}


def _leading_root(record: Record, kind: str) -> tuple[Floats, Bools]:
    """Of the leading parameters alone, even if the whole is known by now."""
    whole, unknown = record.uncertainty.root(kind)
    places = leading(record.params.index, record.fixed)
    own = np.linalg.qr(whole[places].T).R.T
    root, lost = np.zeros((len(whole), own.shape[1])), ~record.fixed & ~record.pinned
    root[places], lost[places] = own, unknown[places]
    return root, lost


@contextmanager
def _dispensable(what: str) -> Iterator[None]:
    """A last pass over the data may fail, as when a cluster is gone. The rest is worth saving."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"It is saved without {what}: {error}", EstimationWarning, stacklevel=2)
