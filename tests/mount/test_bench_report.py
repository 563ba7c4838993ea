"""The benchmark's arithmetic, and what it writes into docs/. Nothing is measured here."""

import sys
import tempfile
import unittest
from pathlib import Path
from xml.etree import ElementTree

import harness
from harness import ROOT

sys.path.insert(0, str(ROOT / "tools"))

from benchmark import chart, report, results
from benchmark.model import MIB, Measure, Memory, Row, Target
from benchmark.process import Failure
from benchmark.rows import ROWS

PEERS = {"a": Target("≥", 2), "b": Target(">", 1), "c": None}
MEASURES = [
    Measure("speed", "<speed>", "files/s", PEERS),
    Measure("time", "time", "s", target=Target("<", 0.2)),
]
ROW = Row("row", "a row", print, MEASURES)
SAMPLES = {
    "speed": {"sifs": [9000, 1, 2000], "a": [1000], "b": [2000], "c": [8000]},
    "time": {"sifs": [0.25]},
}
# The larger daemon is within its allowance, and the smaller is not.
RESULT = results.Result("a machine", 3, SAMPLES, [Memory(300 * MIB, 10**6), Memory(200 * MIB, 0)])


class Report(unittest.TestCase):
    def test_medians_ratios_and_verdicts(self):
        memory = "peak memory, with 0 inodes held (MiB)"
        self.assertEqual(
            list(report.cells_of(ROW, RESULT)),
            [
                ["<speed> (files/s)", "2,000", "a", "1,000", "2.00×", "≥ 2×", "met"],
                ["", "", "b", "2,000", "1.00×", "> 1×", "missed"],
                ["", "", "c", "8,000", "0.250×", "", ""],
                ["time (s)", "0.250", "", "", "", "< 0.2", "missed"],
                [memory, "200", "allowance", "160", "1.25×", "≤ 1×", "missed"],
            ],
        )

    def test_numbers_keep_three_digits(self):
        for value, text in {0: "0", 0.01234: "0.0123", 9.996: "10.0", 123456: "123,000"}.items():
            self.assertEqual(report.number(value), text)

    def test_only_what_is_between_the_markers_changes(self):
        page = (ROOT / "docs/performance.md").read_text()
        table = report.for_page([ROW, ROWS[0]], {"row": RESULT})
        self.assertIn("Targets: 1 met, 3 missed. Not measured: `small-1`.", table)
        written = report.between_markers(report.between_markers(page, "stale"), table)
        self.assertNotIn("stale", written)
        self.assertIn(table, written)
        self.assertEqual(written.split(report.BEGIN)[0], page.split(report.BEGIN)[0])
        self.assertEqual(written.split(report.END)[1], page.split(report.END)[1])
        for broken in ("", report.BEGIN, report.END + report.BEGIN):
            self.assertRaises(Failure, report.between_markers, broken, table)

    def test_the_chart_shows_the_speeds_that_have_targets(self):
        drawn = ElementTree.fromstring(chart.draw([ROW], {"row": RESULT}))
        words = {element.text for element in drawn}
        self.assertLessEqual({"<speed>", "a", "2.00×", "b"}, words)
        self.assertFalse({"c", "time", "allowance"} & words)

    def test_a_row_that_runs_again_replaces_only_itself(self):
        newer = results.Result("another machine", 5, {}, [])
        with tempfile.TemporaryDirectory() as build:
            for name, result in (("one", RESULT), ("two", RESULT), ("two", newer)):
                results.keep(Path(build), name, result)
            self.assertEqual(results.load(Path(build)), {"one": RESULT, "two": newer})

    def test_the_page_gives_the_method_of_every_row(self):
        method = (ROOT / "docs/performance.md").read_text().split("## Method")[1]
        for row in ROWS:
            self.assertIn(f"`{row.name}`", method)


if __name__ == "__main__":
    harness.main()
