"""A population in parts, each with a state of its own. One machine has one part."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

S = TypeVar("S", covariant=True)
T = TypeVar("T")

# What `Divided.together` runs. It yields a value, with how to pool the parts' (by default their
# weighted mean), and gets the result back.
Pooling: TypeAlias = tuple[Callable[[list[Any]], Any] | None, Any]
Steps: TypeAlias = Generator[Pooling, Any, T]


class Divided(Generic[S]):
    """A cluster overrides the first four methods. So questions and work must be importable, and
    may change a state only in ways that change no answer: a lost one is built anew.

    weights: each part's, of the whole population.
    """

    def __init__(self, states: Sequence[S], weights: Sequence[float] = (1.0,)) -> None:
        self._states, self.weights = states, weights

    def ask_each(self, question: Callable[..., T], own: Sequence[tuple[Any, ...]]) -> list[T]:
        """question(state, *arguments) for each part, with its own arguments."""
        return [question(state, *x) for state, x in zip(self._states, own, strict=True)]

    def then_each(self, work: Callable[..., T], own: Sequence[tuple[Any, ...]]) -> "Divided[T]":
        """As `ask_each`, but the answers stay where they are, as the parts' next states."""
        return Divided(self.ask_each(work, own), self.weights)

    def _some(self, places: Sequence[int], weights: Sequence[float]) -> "Divided[S]":
        return Divided([self._states[i] for i in places], weights)

    def together(self, work: Callable[..., Steps[T]], *common: Any) -> T:
        """Runs work(state, *common) in all parts in step. They must all yield equally often, and
        return the same."""
        runs, reply = self.ask(work, *common), None
        while True:
            try:
                reply = self._pooled([run.send(reply) for run in runs])
            except StopIteration as end:
                return end.value

    def __len__(self) -> int:
        return len(self.weights)

    def ask(self, question: Callable[..., T], *common: Any) -> list[T]:
        return self.ask_each(question, [common] * len(self.weights))

    def ask_one(self, question: Callable[..., T], *common: Any) -> T:
        """For what is the same in all parts."""
        return self.only(0).ask(question, *common)[0]

    def then(self, work: Callable[..., T], *common: Any) -> "Divided[T]":
        return self.then_each(work, [common] * len(self))

    def only(self, place: int) -> "Divided[S]":
        """One part, as if it were the whole population."""
        return self._some([place], [1.0])

    def weighted(self) -> "Divided[S]":
        """The parts that count. If none does, the first, which will say so."""
        places = [i for i, weight in enumerate(self.weights) if weight > 0]
        return self._some(places, [self.weights[i] for i in places]) if places else self.only(0)

    def mean(self, found: Sequence[Any]) -> Any:
        """Of an answer from each part."""
        if len(found) == 1:
            return found[0]
        return sum(weight * x for weight, x in zip(self.weights, found, strict=True))

    def means(self, found: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
        """Of answers that are tuples."""
        return tuple(map(self.mean, zip(*found, strict=True)))

    def _pooled(self, yielded: Sequence[Pooling]) -> Any:
        return (yielded[0][0] or self.mean)([x for _, x in yielded])
