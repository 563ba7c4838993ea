"""What a row is given while it runs: the image, the programs, and a place for its samples."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .image import Image
from .model import Memory, Samples
from .process import Word, figures, run

QUICK_DIVISOR = 200


@dataclass
class Bench:
    build: Path
    image: Image
    runs: int
    quick: bool
    samples: Samples = field(default_factory=dict)
    memory: list[Memory] = field(default_factory=list)

    @property
    def sifs(self) -> Path:
        return self.build / "sifs"

    def program(self, name: str) -> Path:
        return self.build / "tools/benchmark/programs" / name

    def measure(self, program: str, *arguments: Word) -> dict[str, float]:
        return figures(run(self.program(program), *arguments))

    def scaled(self, count: int) -> int:
        return max(count // QUICK_DIVISOR, 1) if self.quick else count

    def seconds(self, duration_s: float) -> float:
        return min(duration_s, 1) if self.quick else duration_s

    def turns(self, *contenders: str, times: int = 1) -> Iterator[str]:
        """Each contender once in each run. Another goes first each time."""
        for number in range(self.runs * times):
            first = number % len(contenders)
            yield from contenders[first:] + contenders[:first]

    def record(self, contender: str, **values: float) -> None:
        for measure, value in values.items():
            self.samples.setdefault(measure, {}).setdefault(contender, []).append(value)
