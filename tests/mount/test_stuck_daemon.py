"""A daemon that is killed during a notification cannot exit until its connection is aborted."""

import itertools
import signal
import subprocess
import sys
import time
from pathlib import Path

import harness

# Each lifetime is announced, which takes the lock that the other programs' creates hold.
SET_LIFETIMES = """
import itertools, os
for number in itertools.count():
    descriptor = os.open(f"{os.getpid()}-{number}", os.O_CREAT | os.O_WRONLY)
    os.setxattr(descriptor, "user.sifs.ttl", b"1h")
    os.close(descriptor)
"""


def thread_states(pid):
    states = []
    for status in Path(f"/proc/{pid}/task").glob("*/stat"):
        try:
            states.append(status.read_text().rpartition(")")[2].split()[0])
        except OSError:
            continue
    return sorted(states)


def settled_states(pid, settled):
    """Waits until each thread is in the `settled` state, or stays in a wait that nothing ends."""
    for looks in itertools.count():
        states = thread_states(pid)
        if set(states) <= {settled} or (looks >= 20 and set(states) <= {settled, "D"}):
            return states
        time.sleep(0.01)


@harness.needs_root
class StuckDaemon(harness.MountTest):
    def kill_during_a_notification(self, mount):
        programs = [
            subprocess.Popen(
                [sys.executable, "-c", SET_LIFETIMES], cwd=mount.path, stderr=subprocess.DEVNULL
            )
            for _ in range(3)
        ]

        def stop_in_a_notification():
            mount.daemon.send_signal(signal.SIGSTOP)
            if "D" in settled_states(mount.pid, "T"):
                return True
            mount.daemon.send_signal(signal.SIGCONT)
            return False

        harness.wait_until(stop_in_a_notification, "a notification that waits", 120)
        mount.daemon.kill()
        settled_states(mount.pid, "Z")
        return programs

    def test_the_next_mount_frees_it(self):
        mount = self.mount()
        (mount.path / "kept").write_text("1")
        # Frees the daemon if the test fails.
        self.addCleanup(harness.libc.umount2, bytes(mount.path), harness.MNT_FORCE)
        programs = self.kill_during_a_notification(mount)

        self.sifs("mount", mount.store, mount.path, timeout=60)
        self.assertEqual(mount.wait(), -signal.SIGKILL)
        for program in programs:
            self.assertEqual(program.wait(), 1)
        self.assertEqual((mount.path / "kept").read_text(), "1")
        self.sifs("unmount", mount.path)


if __name__ == "__main__":
    harness.main()
