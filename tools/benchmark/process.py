"""Runs programs, none of which outlives the benchmark even if that is killed."""

import contextlib
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

TIME_LIMIT_S = 1800

Word = str | int | Path
Process = subprocess.Popen[str]


class Failure(Exception):
    """Something that the user should be told in a sentence."""


@contextlib.contextmanager
def started(*command: Word, **environment: str) -> Iterator[Process]:
    """Kills the program at the end of the block, unless it has ended."""
    with subprocess.Popen(
        ["setpriv", "--pdeathsig=KILL", *map(str, command)],
        env=os.environ | environment | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def name_of(process: Process) -> str:
    assert isinstance(process.args, list)
    return " ".join(process.args[2:])


def finish(process: Process) -> str:
    """Ends the program's input, and returns its output."""
    try:
        output, _ = process.communicate(timeout=TIME_LIMIT_S)
    except subprocess.TimeoutExpired:
        raise Failure(f"{name_of(process)} did not end in {TIME_LIMIT_S} s") from None
    if process.returncode != 0:
        raise Failure(f"{name_of(process)} ended with status {process.returncode}")
    return output


def run(*command: Word) -> str:
    with started(*command) as process:
        return finish(process)


def seconds_to_run(*command: Word) -> float:
    began = time.monotonic()
    run(*command)
    return time.monotonic() - began


def figures(output: str) -> dict[str, float]:
    """Reads the lines of "NAME VALUE" that the benchmark's programs print."""
    return {name: float(value) for name, value in map(str.split, output.splitlines())}
