"""A population whose parts are on the workers. Their warnings are given in the client."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from .._forecast.divided import Divided, Pooling, Steps
from .team import Stage

S = TypeVar("S")
T = TypeVar("T")


@dataclass(frozen=True)
class _Held:
    state: Any
    unsaid: list[tuple[str, type[Warning]]]  # the warnings that making it gave


class OnWorkers(Divided[S]):
    """`stage` holds a `_Held` for each member."""

    def __init__(self, stage: Stage, weights: Sequence[float]) -> None:
        self._stage, self.weights = stage, weights

    @classmethod
    def of(cls, stage: Stage, work: Callable[..., S], *common: Any) -> "OnWorkers[S]":
        """Of work(state, *common) for each member of any stage, with equal weights."""
        count = len(stage.members)
        return cls(stage.then(_first, work, common), [1 / count] * count)

    def weighing(self, weights: Sequence[float]) -> "OnWorkers[S]":
        return OnWorkers(self._stage, weights)

    def ask_each(self, question: Callable[..., T], own: Sequence[tuple[Any, ...]]) -> list[T]:
        found = self._stage.ask_each(partial(_next, question), own)
        for text, category in dict.fromkeys(x for held in found for x in held.unsaid):
            warnings.warn(text, category, stacklevel=2)
        return [held.state for held in found]

    def then_each(self, work: Callable[..., T], own: Sequence[tuple[Any, ...]]) -> "OnWorkers[T]":
        stage = self._stage
        works = {i: partial(_next, work, x) for i, x in zip(stage.members, own, strict=True)}
        return OnWorkers(Stage(stage.team, stage.members, works.__getitem__, stage), self.weights)

    def _some(self, places: Sequence[int], weights: Sequence[float]) -> "OnWorkers[S]":
        return OnWorkers(self._stage.only(self._stage.members[i] for i in places), weights)

    def together(self, work: Callable[..., Steps[T]], *common: Any) -> T:
        runs, replies = self.then(_Run, work, *common), list[Any]([None])
        while True:
            found = runs.ask(_Run.resume, len(replies) - 1, replies[-1])
            while None in found:  # a lost worker's heir begins again
                found = runs.ask(_Run.resume, 0, *replies)
            if isinstance(found[0], _End):
                return found[0].value
            replies.append(self._pooled(found))

    def futures(self, work: Callable[..., Any], *common: Any) -> list[Any]:
        """The answers of `ask`, which are made now and stay on the workers."""
        stage = self._stage.then(_bare, work, common)
        stage.ask(id)
        return [stage.state(i) for i in stage.members]


@dataclass(frozen=True)
class _End:
    value: Any


class _Run:
    """One part's side of `together`."""

    def __init__(self, state: Any, work: Callable[..., Steps[Any]], *common: Any) -> None:
        self._steps, self._count = work(state, *common), 0
        self._last: Pooling | _End | None = None

    def resume(self, first: int, *replies: Any) -> Any:
        """What it yields after the replies from number `first` on; None if it lacks earlier ones.
        It may be told one twice, as when another worker was lost."""
        if self._count < first:
            return None
        for reply in replies[self._count - first :]:
            self._count += 1
            try:
                self._last = self._steps.send(reply)
            except StopIteration as end:
                self._last = _End(end.value)
        return self._last


def _first(work: Callable[..., Any], arguments: tuple[Any, ...], state: Any) -> _Held:
    return _next(work, arguments, _Held(state, []))


def _next(work: Callable[..., Any], arguments: tuple[Any, ...], own: _Held) -> _Held:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = work(own.state, *arguments)
    said = [(str(x.message), x.category) for x in caught if issubclass(x.category, UserWarning)]
    unsaid, own.unsaid[:] = own.unsaid + said, []
    return _Held(found, unsaid)


def _bare(work: Callable[..., T], arguments: tuple[Any, ...], own: _Held) -> T:
    return work(own.state, *arguments)
