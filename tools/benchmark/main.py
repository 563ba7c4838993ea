"""The command line of tools/bench."""

import argparse
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from . import chart, report, results
from .bench import Bench
from .image import Image
from .model import Row
from .process import Failure
from .rows import ROWS

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build-bench"
PAGE = ROOT / "docs/performance.md"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tools/bench",
        description="Measure sifs beside its peers on a journalled ext4 image. It needs root, "
        "through sudo if need be, and up to 32 GiB in TMPDIR, or else in /var/tmp.",
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="run only these rows")
    parser.add_argument("--runs", type=int, metavar="N", help="runs for each median (3)")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--list", action="store_true", help="name the rows")
    mode.add_argument("--quick", action="store_true", help="one tiny run, which is not kept")
    mode.add_argument("--report", action="store_true", help="write the kept results into docs/")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()

    names = [row.name for row in ROWS]
    for name in arguments.rows:
        if name not in names:
            parser.error(f"there is no row {name}; the rows are {', '.join(names)}")
    if (arguments.list or arguments.report) and (arguments.rows or arguments.runs):
        parser.error("--list and --report run nothing, so they take no rows and no --runs")
    if arguments.runs is None:
        arguments.runs = 1 if arguments.quick else 3
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    return arguments


def build_and_isolate() -> None:
    """Goes on as root in a mount namespace, so that no mount outlives the benchmark."""
    if subprocess.run([ROOT / "tools/benchmark/build.sh", BUILD]).returncode != 0:
        raise Failure("the build failed")
    command = ["unshare", "--mount", sys.executable, *sys.argv, "--isolated"]
    if os.geteuid() != 0:
        command = ["sudo", "env", f"TMPDIR={os.environ.get('TMPDIR', '')}", *command]
    os.execvp(command[0], command)


def run_row(row: Row, bench: Bench) -> None:
    print(f"\n== {row.name}: {row.summary}", flush=True)
    started = time.monotonic()
    row.run(bench)
    result = results.Result(results.describe_setup(), bench.runs, bench.samples, bench.memory)
    if not bench.quick:
        results.keep(BUILD, row.name, result)
    print(report.for_terminal(row, result))
    print(f"== {row.name} took {time.monotonic() - started:.0f} s", flush=True)


def run_rows(rows: list[Row], runs: int, quick: bool) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.default_int_handler)
    failed = []
    reusable = False
    with ExitStack() as cleanup:
        for row in rows:
            if not (reusable and row.shares_image):
                cleanup.close()
                image = Image(cleanup)
            reusable = row.shares_image
            try:
                run_row(row, Bench(BUILD, image, runs, quick))
            except (Failure, OSError) as failure:
                print(f"== {row.name} failed: {failure}", file=sys.stderr)
                failed.append(row.name)
                reusable = False
    if failed:
        raise Failure(f"these rows failed: {', '.join(failed)}")


def write_report() -> None:
    kept = results.load(BUILD)
    if not kept:
        raise Failure("there are no results yet; run tools/bench first")
    PAGE.write_text(report.between_markers(PAGE.read_text(), report.for_page(ROWS, kept)))
    PAGE.with_suffix(".svg").write_text(chart.draw(ROWS, kept))


def main() -> int:
    arguments = parse_arguments()
    try:
        if arguments.list:
            for row in ROWS:
                print(f"{row.name:10} {row.summary}")
        elif arguments.report:
            write_report()
        elif arguments.isolated:
            rows = [row for row in ROWS if not arguments.rows or row.name in arguments.rows]
            run_rows(rows, arguments.runs, arguments.quick)
        else:
            build_and_isolate()
    except (Failure, OSError) as failure:
        print(f"tools/bench: {failure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
