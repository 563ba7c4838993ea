"""Rows, what they measure, and how a measurement is judged against its target."""

import math
import operator
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .bench import Bench

MIB = 1 << 20
RELATIONS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}

# By measure, then by contender. The contender under test is "sifs".
Samples = dict[str, dict[str, list[float]]]


class Target(NamedTuple):
    relation: str
    bound: float

    def is_met(self, value: float) -> bool:
        return bool(RELATIONS[self.relation](value, self.bound))


@dataclass(frozen=True)
class Measure:
    key: str
    title: str
    unit: str
    # The target beside a peer is for the ratio of sifs's figure to the peer's.
    peers: dict[str, Target | None] = field(default_factory=dict)
    target: Target | None = None  # for sifs's figure itself
    same_peers_as: str = ""  # the key of a measure that has the peers' samples


@dataclass(frozen=True)
class Row:
    name: str
    summary: str
    run: Callable[["Bench"], None]
    measures: Sequence[Measure]
    shares_image: bool = False  # with the other such rows, for the store of a million files


class Memory(NamedTuple):
    """One daemon's peak resident size, and the most inodes that the kernel was seen to hold."""

    peak_bytes: int
    inodes: int

    @property
    def allowance_bytes(self) -> int:
        cache_size, name_length = 64 * MIB, 16
        return cache_size + 96 * MIB + self.inodes * (150 + name_length)


@dataclass(frozen=True)
class Line:
    """The median of sifs, alone or beside that of one peer."""

    measure: Measure
    figure: float
    target: Target | None
    peer: str = ""
    peer_figure: float = 0

    @property
    def judged(self) -> float:
        if not self.peer:
            return self.figure
        return self.figure / self.peer_figure if self.peer_figure else math.inf

    @property
    def verdict(self) -> str:
        if not self.target:
            return ""
        return "met" if self.target.is_met(self.judged) else "missed"


def lines_of(row: Row, samples: Samples) -> Iterator[Line]:
    for measure in row.measures:
        figure = statistics.median(samples[measure.key]["sifs"])
        if measure.target or not measure.peers:
            yield Line(measure, figure, measure.target)
        for peer, target in measure.peers.items():
            theirs = samples[measure.same_peers_as or measure.key][peer]
            yield Line(measure, figure, target, peer, statistics.median(theirs))
