"""Counts the test cases in Meson's logs, names those that failed, and sets the exit status.

Criterion and the mount harness print a TAP line for each case. Any other program is one case.
"""

import argparse
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

TAP_LINE = re.compile(r"^(ok|not ok)(?: \d+)? - (.*)$", re.MULTILINE)

# How Criterion shows a test that a pattern left out.
FILTERED_OUT = "# SKIP test was skipped"


def outcomes(program: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yields "passed", "failed" or "skipped", and a name, for each case of one test program."""
    output = program.get("stdout", "") + "\n" + program.get("stderr", "")
    filtered = "CRITERION_TEST_PATTERN" in program["env"]
    cases = TAP_LINE.findall(output)
    for verdict, name in cases:
        if verdict == "not ok":
            yield "failed", name
        elif "# SKIP" not in name:
            yield "passed", name
        elif not (filtered and FILTERED_OUT in name):
            yield "skipped", name

    if any(verdict == "not ok" for verdict, _ in cases):
        return
    if program["result"] not in ("OK", "SKIP"):
        yield "failed", program["result"]
    elif not cases and not filtered:
        yield "passed" if program["result"] == "OK" else "skipped", "the whole program"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", type=Path, help="holds STAGE.json and STAGE.report.PID files")
    parser.add_argument("--broken", action="append", default=[], metavar="STAGE")
    arguments = parser.parse_args()

    found: dict[str, list[str]] = {"passed": [], "failed": list(arguments.broken), "skipped": []}
    for log in sorted(arguments.logs.glob("*.json")):
        passed_before = len(found["passed"])
        for line in log.read_text().splitlines():
            program = json.loads(line)
            for outcome, name in outcomes(program):
                if outcome == "skipped" and os.environ.get("CI"):
                    outcome = "failed"
                found[outcome].append(f"{log.stem}: {program['name']}: {name}")
        if len(found["passed"]) == passed_before:
            found["failed"].append(f"{log.stem}: no test passed")

    # Criterion has its verdict before a test's process ends, and so misses leaks.
    for report in sorted(arguments.logs.glob("*.report.*")):
        print(report.read_text(errors="replace"))
        found["failed"].append(f"{report.name}: a sanitizer reported, as shown above")

    for outcome in ("skipped", "failed"):
        for name in found[outcome]:
            print(f"{outcome.upper()} {name}")
    skipped = f", {len(found['skipped'])} skipped" if found["skipped"] else ""
    print(f"{len(found['passed'])} passed, {len(found['failed'])} failed{skipped}")
    return 1 if found["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
