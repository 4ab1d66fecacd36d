"""What every result that can be saved has in common."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._ground.errors import InputError, require_type, show
from .._ground.writing import PathLike

_MAX_DEPTH = 50


class Savable:
    _notes: Mapping[str, Any] = {}

    @property
    def notes(self) -> dict[str, Any]:
        """What was saved with it, if it comes from `load`."""
        return copy.deepcopy(dict(self._notes))

    def save(
        self, path: PathLike, notes: Mapping[str, Any] | None = None, *, all_errors: bool = True
    ) -> None:
        """Writes one JSON file, from which `load` restores this object without the data.

        notes: text, numbers, lists and mappings of your own, which come back as `notes`. By
            default, those that it was loaded with.
        all_errors: False keeps a fit of over 4,000 free parameters quick to save, and its file
            small. It then has standard errors only for those that `summary` shows. Anything
            else is saved in full either way.
        """
        require_type(notes, Mapping | None, "notes", "a mapping")
        require_type(all_errors, bool, "all_errors", "True or False")
        plain = _plain(self._notes if notes is None else notes, "notes", 0)
        from .._storage.saving import save

        save(self, path, plain, all_errors)


def restore_notes(result: Savable, notes: Mapping[str, Any]) -> None:
    result._notes = dict(notes)  # noqa: SLF001


def _plain(value: Any, where: str, depth: int) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if depth > _MAX_DEPTH:
        raise InputError(f"`notes` is nested more than {_MAX_DEPTH} deep, or holds itself.")
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _plain(x, f"{where}[{key!r}]", depth + 1) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(x, f"{where}[{i}]", depth + 1) for i, x in enumerate(value)]
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise InputError(
        "Notes may hold text, finite numbers, booleans, None, lists, and mappings whose keys are"
        f" text, but {where} is {show(value)}. Convert it to one of those."
    )
