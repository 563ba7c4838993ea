"""What the tests that go through the kernel share.

A test is a file tests/mount/test_NAME.py, which Meson finds by its name:

    import harness

    class Example(harness.MountTest):
        def test_a_file_outlives_the_daemon(self):
            mount = self.mount("sync_writes")
            (mount.path / "a").write_text("1")
            mount.crash()
            self.assertEqual((mount.path / "a").read_text(), "1")

    if __name__ == "__main__":
        harness.main()

Run one by hand with `python3 tests/mount/test_NAME.py [-k PATTERN]`. The environment may set SIFS,
the program (build/sifs); SIFS_TEST_SCALE, a factor on the long loops; and SIFS_TEST_SEED.

Each test has a scratch directory and a time limit. At the limit, every process that it started is
killed, which also frees a test that is stuck in a request. Afterwards whatever is still mounted is
unmounted, and the test fails if a daemon died unasked or a sanitizer spoke. As root, the tests run
in a mount namespace of their own.
"""

import contextlib
import ctypes
import faulthandler
import json
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
import unittest
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
SIFS = Path(os.environ.get("SIFS", ROOT / "build" / "sifs")).resolve()
SCALE = float(os.environ.get("SIFS_TEST_SCALE", "1"))
SEED = int(os.environ.get("SIFS_TEST_SEED", "1"))

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

libc = ctypes.CDLL(None, use_errno=True)
CLONE_NEWNS = 0x20000
MNT_FORCE = 1
MNT_DETACH = 2
PR_SET_CHILD_SUBREAPER = 36

SANITIZERS = ("ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS")
INHERITED_NAMESPACE = os.readlink("/proc/self/ns/mnt")

needs_root = unittest.skipUnless(os.geteuid() == 0, "needs root")


def scaled(count: int, at_least: int = 1) -> int:
    return max(at_least, round(count * SCALE))


def time_limit(seconds: float) -> Callable:
    """Gives one test a limit other than its class's time_limit_s."""

    def decorate(test: Callable) -> Callable:
        test.time_limit_s = seconds
        return test

    return decorate


def checked(result: int) -> int:
    """Raises errno if a call to libc failed."""
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def wait_until(condition: Callable[[], Any], what: str, seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    pause = 0.002
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)


def mounts() -> list[tuple[Path, str]]:
    """Each mount's point and type, oldest first."""
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = line.split(b" ")
        point = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), fields[4])
        found.append((Path(os.fsdecode(point)), fields[fields.index(b"-") + 1].decode()))
    return found


def is_mounted(path: Path) -> bool:
    """Unlike os.path.ismount, this asks no daemon, and so sees a dead mount too."""
    return any(point == path for point, _ in mounts())


def detach(path: Path) -> None:
    if libc.umount2(bytes(path), MNT_DETACH) != 0:
        subprocess.run(["fusermount3", "-uzq", path], check=False)


def children() -> list[int]:
    """The living children of this process. As it is a subreaper, they include the daemons."""
    found = []
    for status in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, parent = status.read_bytes().rpartition(b")")[2].split()[:2]
            if int(parent) == os.getpid() and state != b"Z":
                found.append(int(status.parent.name))
    return found


def kill_children() -> None:
    """Each round makes the next generation ours."""
    deadline = time.monotonic() + 10
    while (pids := children()) and time.monotonic() < deadline:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.01)


def disk_bytes(directory: Path, but: str = "") -> int:
    """The room taken by the files below a directory, which may be changing, but for one name."""
    total = 0
    for parent, _, names in os.walk(directory):
        for name in set(names) - {but}:
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(os.path.join(parent, name)).st_blocks * 512
    return total


class Mount:
    """A store at `store`, a mount point at `path`, and the daemon that joins them."""

    def __init__(self, test: "MountTest", store: Path, path: Path, options: tuple[str, ...]):
        self.test = test
        self.store = store
        self.path = path
        self.options = options
        self.daemon: subprocess.Popen | None = None
        self._log = tempfile.TemporaryFile("a+b", buffering=0)

    @property
    def pid(self) -> int:
        return self.daemon.pid

    def log(self) -> str:
        """What this mount's daemons have said so far."""
        self._log.seek(0)
        return self._log.read().decode(errors="replace")

    def start(self, *options: str) -> None:
        """Mounts. Options, if given, replace the earlier ones."""
        self.options = options or self.options
        command = [SIFS, "mount", "-f", self.store, self.path]
        if self.options:
            command += ["-o", ",".join(self.options)]
        self.daemon = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log
        )
        wait_until(self._is_serving, "the mount", 120)

    def _is_serving(self) -> bool:
        if self.daemon.poll() is not None:
            raise AssertionError(f"sifs mount ended with status {self.wait()}:\n{self.log()}")
        with contextlib.suppress(OSError):
            # The kernel never answers statvfs from its caches, so a dead mount fails it. Once it
            # has passed, the dead mount is cleared, and whatever is mounted is the new one.
            return bool(os.statvfs(self.path)) and is_mounted(self.path)
        return False

    def wait(self) -> int:
        """Waits for the daemon to end, and returns its status."""
        status = self.daemon.wait()
        self.daemon = None
        return status

    def unmount(self) -> None:
        self.test.sifs("unmount", self.path)
        self.test.assertEqual(self.wait(), 0, self.log())

    def unmount_and_check(self) -> None:
        self.unmount()
        self.test.sifs("check", self.store)

    def remount(self, *options: str) -> None:
        self.unmount()
        self.start(*options)

    def kill(self) -> None:
        """kill -9. The dead mount stays, for the next start to clear."""
        self.daemon.kill()
        self.test.assertEqual(self.wait(), -signal.SIGKILL, self.log())

    def crash(self, *options: str) -> None:
        self.kill()
        self.start(*options)

    def stats(self) -> dict[str, Any]:
        return json.loads(self.test.sifs("stats", self.path, "--json").stdout)

    def wait_for_releases(self) -> None:
        """close() returns before the daemon hears that a file is no longer open."""
        wait_until(lambda: self.stats()["open_files"] == 0, "every file to be released")

    def wait_for_records(self, operation: str, count: int = 1) -> None:
        """A request is counted and recorded after its reply, so a later one may overtake it."""

        def counted() -> int:
            return self.stats()["operations"].get(operation, {}).get("count", 0)

        wait_until(lambda: counted() >= count, f"{count} of {operation} to be recorded")


class Test(unittest.TestCase):
    """A test that needs no FUSE. It has `scratch`, a directory, and `random`, seeded."""

    time_limit_s = 180.0

    def setUp(self) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="sifs-test-")).resolve()
        self.scratch.chmod(0o755)
        self.random = random.Random(SEED)
        self._reports = Path(tempfile.mkdtemp(prefix="sifs-reports-"))
        self._reports.chmod(0o1777)
        self._environment = dict(os.environ)
        for name in SANITIZERS:
            os.environ[name] = f"{os.environ.get(name, '')}:log_path={self._reports}/report"

        limit_s = getattr(getattr(self, self._testMethodName), "time_limit_s", self.time_limit_s)
        self._timed_out = False
        self._watchdog = threading.Timer(limit_s * max(SCALE, 1), self._time_out)
        self._watchdog.start()
        self.addCleanup(self._clean_up)

    def run(self, result: unittest.TestResult | None = None) -> unittest.TestResult | None:
        try:
            return super().run(result)
        except KeyboardInterrupt:
            self._clean_up()
            raise

    def _time_out(self) -> None:
        self._timed_out = True
        faulthandler.dump_traceback()
        kill_children()

    def _clean_up(self) -> None:
        self._watchdog.cancel()
        os.chdir("/")
        kill_children()
        for point, _ in reversed(mounts()):
            if point.is_relative_to(self.scratch):
                detach(point)
        reports = [report.read_text(errors="replace") for report in self._reports.iterdir()]
        # The leak check says this when its process is killed above, in the middle of exiting.
        cut_short = re.compile(r"(==\d+==(Unable to get registers from|Could not attach to) .*\n)*")
        reports = [report for report in reports if not cut_short.fullmatch(report)]
        subprocess.run(["chmod", "-Rf", "u+rwX", self.scratch], check=False)
        subprocess.run(["rm", "-rf", "--one-file-system", self.scratch, self._reports], check=True)
        os.environ.clear()
        os.environ.update(self._environment)
        if reports:
            self.fail("a sanitizer reported:\n" + "\n".join(reports))
        self.assertFalse(self._timed_out, "the test passed its time limit")

    def command(
        self, *words: Any, status: int | None = 0, input: str | bytes = "", **popen: Any
    ) -> subprocess.CompletedProcess:
        """Runs a program and checks its status, unless that is None. Its output is captured: as
        bytes if `input` is bytes, and otherwise as text."""
        words = [word if isinstance(word, bytes) else str(word) for word in words]
        popen = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **popen}
        if isinstance(input, str):
            popen.update(encoding="utf-8", errors="surrogateescape")
        result = subprocess.run(words, input=None if "stdin" in popen else input, **popen)
        if status is not None and result.returncode != status:
            output = "\n".join(str(text[-4000:]) for text in (result.stdout, result.stderr) if text)
            self.fail(f"{words} ended with status {result.returncode}, not {status}:\n{output}")
        return result

    def sifs(self, *words: Any, **options: Any) -> subprocess.CompletedProcess:
        return self.command(SIFS, *words, **options)

    def shell(self, script: str, cwd: Path | None = None, **options: Any) -> str:
        """Runs bash, which stops at the first failure and finds `sifs`. Returns its output."""
        options.setdefault("env", {**os.environ, "PATH": f"{SIFS.parent}:{os.environ['PATH']}"})
        words = ("bash", "-euo", "pipefail", "-c", script)
        return self.command(*words, cwd=cwd or self.scratch, **options).stdout

    @contextlib.contextmanager
    def assertErrno(self, *numbers: int) -> Iterator[None]:
        with self.assertRaises(OSError) as caught:
            yield
        self.assertIn(caught.exception.errno, numbers, caught.exception)


class MountTest(Test):
    """A test that mounts."""

    def setUp(self) -> None:
        if not os.access("/dev/fuse", os.R_OK | os.W_OK):
            self.skipTest("no access to /dev/fuse")
        super().setUp()
        self._mounts: list[Mount] = []

    def mount(self, *options: str, store: Path | None = None, path: Path | None = None) -> Mount:
        """Mounts `store` at `path`, which default to new places in the scratch directory."""
        suffix = len(self._mounts) or ""
        store = store or self.scratch / f"store{suffix}"
        mount = Mount(self, store, path or self.scratch / f"mount{suffix}", options)
        if not is_mounted(mount.path):
            mount.path.mkdir(exist_ok=True)
        self._mounts.append(mount)
        self.addCleanup(self._stop, mount)
        mount.start()
        return mount

    def require_private_mounts(self) -> None:
        """For a test that mounts over the machine's own files."""
        if os.readlink("/proc/self/ns/mnt") == INHERITED_NAMESPACE:
            self.skipTest("no private mount namespace")

    def _stop(self, mount: Mount) -> None:
        """SIGTERM stops the daemon even if a failed test left files open."""
        if mount.daemon:
            mount.daemon.terminate()
            self.assertEqual(mount.wait(), 0, f"the daemon's status; it said:\n{mount.log()}")


class _TapResult(unittest.TestResult):
    """Prints a TAP line for each test as it ends, with the reasons for a failure."""

    def startTest(self, test: unittest.TestCase) -> None:
        super().startTest(test)
        self._started = time.monotonic()

    def stopTest(self, test: unittest.TestCase) -> None:
        super().stopTest(test)

        def about_test(outcomes: list) -> list[str]:
            return [text for case, text in outcomes if getattr(case, "test_case", case) is test]

        problems = about_test(self.errors + self.failures)
        name = f"{test.id().partition('.')[2]} ({time.monotonic() - self._started:.1f}s)"
        skip = "".join(f" # SKIP {reason}" for reason in about_test(self.skipped))
        print(f"{'not ok' if problems else 'ok'} {self.testsRun} - {name}{skip}", flush=True)
        if problems:
            for mount in getattr(test, "_mounts", []):
                problems.append(f"The daemon said:\n{mount.log()[-4000:]}")
            problems.append(f"To replay: SIFS_TEST_SEED={SEED}")
            print(re.sub(r"(?m)^", "# ", "\n".join(problems)), flush=True)


class _TapRunner:
    def run(self, tests: unittest.TestSuite) -> unittest.TestResult:
        result = _TapResult()
        tests.run(result)
        for case, text in result.errors:
            if not isinstance(case, unittest.TestCase):
                print(f"not ok - {case}\n{text}")
        for case, reason in result.skipped:
            if not isinstance(case, unittest.TestCase):
                print(f"ok - {case} # SKIP {reason}")
        return result


def _enter_mount_namespace() -> None:
    if libc.unshare(CLONE_NEWNS) != 0:
        return
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    # Our copies of other stores' mounts would keep their daemons from ending.
    needed = (ROOT, SIFS, Path(tempfile.gettempdir()))
    for point, kind in reversed(mounts()):
        if kind.startswith("fuse") and not any(path.is_relative_to(point) for path in needed):
            detach(point)


def main() -> None:
    checked(libc.prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
    _enter_mount_namespace()
    os.umask(0o022)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.stdout.reconfigure(errors="backslashreplace")
    print(f"# SIFS_TEST_SEED={SEED}", flush=True)
    result = unittest.main(testRunner=_TapRunner(), exit=False).result
    if not result.wasSuccessful():
        sys.exit(1)
    sys.exit(77 if len(result.skipped) >= result.testsRun else 0)
