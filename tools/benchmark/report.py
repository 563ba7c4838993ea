"""Results as tables, for the terminal and for docs/performance.md."""

import math
import textwrap
from collections.abc import Iterator, Sequence

from .model import MIB, Line, Measure, Row, Target, lines_of
from .process import Failure
from .results import Result

BEGIN = "<!-- tools/bench --report writes from here -->"
END = "<!-- to here -->"
HEADINGS = ["Work", "sifs", "Beside", "Its figure", "Ratio", "Target", "Verdict"]
RIGHT_ALIGNED = (1, 3, 4)


def number(value: float) -> str:
    """To three significant digits."""
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    places = 2 - math.floor(math.log10(float(f"{value:.2e}")))
    return f"{round(value, places):,.{max(places, 0)}f}"


def all_lines(row: Row, result: Result) -> Iterator[Line]:
    """The row's own lines, then the daemon that came closest to its allowance of memory."""
    try:
        yield from lines_of(row, result.samples)
    except KeyError as key:
        raise Failure(f"the results of {row.name} lack {key}; run that row again") from None
    if result.memory:
        worst = max(result.memory, key=lambda each: each.peak_bytes / each.allowance_bytes)
        measure = Measure("memory", f"peak memory, with {worst.inodes:,} inodes held", "MiB")
        allowance = worst.allowance_bytes / MIB
        yield Line(measure, worst.peak_bytes / MIB, Target("≤", 1), "allowance", allowance)


def cells_of(row: Row, result: Result) -> Iterator[list[str]]:
    previous = None
    for line in all_lines(row, result):
        work = [f"{line.measure.title} ({line.measure.unit})", number(line.figure)]
        peer = [line.peer, number(line.peer_figure), number(line.judged) + "×"]
        target = f"{line.target.relation} {line.target.bound:g}" if line.target else ""
        yield [
            *(work if line.measure is not previous else ["", ""]),
            *(peer if line.peer else ["", "", ""]),
            target + "×" if target and line.peer else target,
            line.verdict,
        ]
        previous = line.measure


def for_terminal(row: Row, result: Result) -> str:
    table = [HEADINGS, *cells_of(row, result)]
    widths = [max(map(len, column)) for column in zip(*table)]
    return "\n".join(
        "  ".join(
            cell.rjust(widths[at]) if at in RIGHT_ALIGNED else cell.ljust(widths[at])
            for at, cell in enumerate(cells)
        ).rstrip()
        for cells in table
    )


def describe_runs(kept: dict[str, Result]) -> Iterator[str]:
    groups: dict[tuple[int, str], list[str]] = {}
    for name, result in kept.items():
        groups.setdefault((result.runs, result.setup), []).append(f"`{name}`")
    for (runs, setup), names in groups.items():
        subject = "" if len(groups) == 1 else ", ".join(names) + ": "
        yield f"{subject}{'A single run' if runs == 1 else f'Medians of {runs} runs'} on {setup}."


def for_page(rows: Sequence[Row], kept: dict[str, Result]) -> str:
    measured = [row for row in rows if row.name in kept]
    verdicts = [line.verdict for row in measured for line in all_lines(row, kept[row.name])]
    sentences = list(describe_runs({row.name: kept[row.name] for row in measured}))
    sentences.append(f"Targets: {verdicts.count('met')} met, {verdicts.count('missed')} missed.")
    if absent := [f"`{row.name}`" for row in rows if row.name not in kept]:
        sentences.append(f"Not measured: {', '.join(absent)}.")

    table = [HEADINGS, ["---:" if at in RIGHT_ALIGNED else "---" for at in range(len(HEADINGS))]]
    for row in measured:
        table.append([f"**`{row.name}`: {row.summary}**", *[""] * (len(HEADINGS) - 1)])
        for *cells, verdict in cells_of(row, kept[row.name]):
            table.append([*cells, "**missed**" if verdict == "missed" else verdict])
    return "\n\n".join(
        [
            textwrap.fill(" ".join(sentences), 100, break_on_hyphens=False),
            "![The speed of sifs as a multiple of each peer's](performance.svg)",
            "\n".join(f"| {' | '.join(cells)} |" for cells in table),
        ]
    )


def between_markers(page: str, text: str) -> str:
    """The page, with `text` in place of what stood between its markers."""
    before, _, rest = page.partition(BEGIN)
    _, found, after = rest.partition(END)
    if not found:
        raise Failure(f"the page needs the line {BEGIN}, and later the line {END}")
    return f"{before}{BEGIN}\n\n{text}\n\n{END}{after}"
