"""The main job: a real tree and a large file go in, and come out the same."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import harness
import system
from harness import MIB

TREE = Path("/usr/include" if harness.SCALE >= 1 else "/usr/include/linux")


class RealTree(harness.MountTest):
    @harness.time_limit(600)
    def test_the_system_headers_compare_equal_whatever_happens_to_the_daemon(self):
        mount = self.mount()

        def compare(when):
            with self.subTest(when):
                self.command("diff", "-rq", TREE, mount.path / "tree")

        self.command("cp", "-rL", TREE, mount.path / "tree")
        compare("at once")
        mount.crash()
        compare("after kill -9")
        mount.remount()
        compare("after a remount")
        mount.unmount()
        shutil.rmtree(mount.store / "index")
        mount.start()
        compare("after the index was deleted")

        files = sum(len(names) for _, _, names in os.walk(mount.path))
        self.assertEqual(mount.stats()["files"], files)
        self.command("rm", "-r", mount.path / "tree")
        self.assertEqual(os.listdir(mount.path), [])
        self.sifs("compact", mount.path)
        self.assertLess(harness.disk_bytes(mount.store / "data"), 8 * MIB)

    def test_a_large_file_streams_in_bounded_memory(self):
        mount = self.mount("cache_size=4M")
        block = self.random.randbytes(MIB)
        blocks = range(harness.scaled(320))
        with (mount.path / "large").open("wb") as file:
            for number in blocks:
                file.write(block[number:] + block[:number])
        peak = system.peak_memory(mount.pid)

        mount.remount()
        with (mount.path / "large").open("rb") as file:
            for number in blocks:
                self.assertTrue(file.read(MIB) == block[number:] + block[:number], number)
            self.assertEqual(file.read(), b"")
        if harness.SCALE >= 1:  # a sanitizer has needs of its own
            self.assertLess(max(peak, system.peak_memory(mount.pid)), 100 * MIB)

    def test_df_shows_the_store_and_the_room_on_its_disk(self):
        mount = self.mount()
        source, kind, size = self.shell("df -B1 --output=source,fstype,size mount").split()[3:]
        self.assertEqual((source, kind), (str(mount.store), "fuse.sifs"))
        self.assertTrue(0 < int(size) <= shutil.disk_usage(self.scratch).total)
        self.assertGreater(shutil.disk_usage(mount.path).free, 0)
        self.assertEqual(os.statvfs(mount.path).f_namemax, 255)


class Signals(harness.MountTest):
    def stop_with(self, number):
        mount = self.mount()
        (mount.path / "closed").write_text("closed")
        descriptors = []
        for name, flags in [("appended", os.O_APPEND), ("replaced", os.O_TRUNC)]:
            (mount.path / name).write_text("old")
            descriptors.append(os.open(mount.path / name, flags | os.O_WRONLY))
            os.write(descriptors[-1], b" and new")

        mount.daemon.send_signal(number)
        self.assertEqual(mount.wait(), 0, mount.log())
        self.assertFalse(harness.is_mounted(mount.path))
        for descriptor in descriptors:
            with self.assertRaises(OSError):
                os.close(descriptor)

        mount.start()
        self.assertEqual((mount.path / "closed").read_text(), "closed")
        self.assertEqual((mount.path / "appended").read_text(), "old and new")
        self.assertEqual((mount.path / "replaced").read_text(), "old")

    def test_sigint_unmounts_cleanly(self):
        self.stop_with(signal.SIGINT)

    def test_sigterm_unmounts_cleanly(self):
        self.stop_with(signal.SIGTERM)

    def test_sigterm_stops_a_daemon_under_load(self):
        mount = self.mount()
        script = "for ((i = 0; ; i++)); do echo $i > $0-$i || exit; done"
        writers = [
            subprocess.Popen(
                ["bash", "-c", script, name], cwd=mount.path, stderr=subprocess.DEVNULL
            )
            for name in "abcd"
        ]
        harness.wait_until((mount.path / "d-50").exists, "the writers")
        mount.daemon.terminate()
        self.assertEqual(mount.wait(), 0, mount.log())
        for writer in writers:
            writer.wait()
        mount.start()
        self.assertEqual((mount.path / "d-49").read_text(), "49\n")


if __name__ == "__main__":
    harness.main()
