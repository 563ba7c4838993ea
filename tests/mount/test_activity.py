"""sifs activity."""

import datetime
import errno
import json
import os
import subprocess
import time

import harness


class Activity(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.mounted = self.mount()
        self.top = self.mounted.path

    def entries(self, *flags):
        output = self.sifs("activity", self.top, "--json", *flags).stdout
        return [json.loads(line) for line in output.split("\n")[:-1]]

    def expect(self, expected, *flags):
        """A request is recorded just after its reply, so the last may still be on its way."""
        deadline = time.monotonic() + 20
        while True:
            seen = [(entry["operation"], entry["path"]) for entry in self.entries(*flags)]
            if sorted(seen) == sorted(expected) or time.monotonic() > deadline:
                return self.assertCountEqual(seen, expected)

    def test_a_delivery_shows_under_the_names_that_it_used(self):
        for script, operations in (
            ("mkdir tmp new; printf hello > tmp/1", ["create", "write"]),
            ("mv tmp/1 new/2", ["rename"]),
            ("rm -r new", []),
        ):
            self.shell(script, cwd=self.top)
            for operation in operations:
                self.mounted.wait_for_records(operation)
        self.expect(
            [("create", "tmp/1"), ("write", "tmp/1"), ("rename", "tmp/1"), ("unlink", "new/2")],
            "--operation=create,write,rename,unlink",
        )
        self.assertEqual(self.entries("--operation=rename")[0]["new_path"], "new/2")
        (write,) = self.entries("--operation=write")
        self.assertEqual((write["bytes"], write["errno"]), (5, 0))
        self.assertGreater(write["latency_ns"], 0)
        moment = datetime.datetime.strptime(write["time"], "%Y-%m-%dT%H:%M:%S.%f%z")
        self.assertAlmostEqual(moment.timestamp(), time.time(), delta=180)

    def test_paths_in_a_tree_that_has_been_removed(self):
        names = [f"d{i}/f{j}" for i in range(100) for j in range(3)]
        for name in names:
            (self.top / name).parent.mkdir(exist_ok=True)
            (self.top / name).write_text("x")
        self.sifs("activity", self.top, "--clear")
        self.shell("rm -r d*", cwd=self.top)
        self.expect([("unlink", name) for name in names], "--operation=unlink")

    def test_the_filters(self):
        (self.top / "mine").mkdir()
        (self.top / "mine/a").mkdir()
        self.command("mkdir", self.top / "theirs")
        with self.assertErrno(errno.ENOTEMPTY):
            (self.top / "mine").rmdir()
        mine = [("mkdir", "mine"), ("mkdir", "mine/a")]
        self.expect(mine, "--operation=mkdir", "--pid", os.getpid())
        for prefix in ("mine/", "./mine/", "/mine/", f"{self.top}/mine/"):
            self.expect(mine[1:], "--operation=mkdir", "--path", prefix)
        self.expect([("rmdir", "mine")], "--errors", "--operation=mkdir,rmdir")
        self.expect([], "--slower-than=1h")
        latencies = [entry["latency_ns"] for entry in self.entries()]
        limit_us = sorted(latencies)[len(latencies) // 2] // 1000
        slow = [entry["latency_ns"] for entry in self.entries(f"--slower-than={limit_us}us")]
        self.assertEqual(slow, [ns for ns in latencies if ns > limit_us * 1000])
        text = self.sifs("activity", self.mounted.store, "--operation=rmdir").stdout
        self.assertRegex(text, rf"^TIME.*PATH\n[\d:.]+ +{os.getpid()} rmdir .*us ENOTEMPTY mine\n$")

    def test_a_name_stays_text(self):
        os.mkdir(bytes(self.top) + b'/a\n"\x1b[2J\\\xff\xc3\xa9')
        escaped = 'a\\n"\\x1b[2J\\\\\\xffé'
        self.expect([("mkdir", escaped)], "--operation=mkdir")
        text = self.sifs("activity", self.top, "--operation=mkdir").stdout
        self.assertTrue(text.endswith(f" {escaped}\n"), text)

    def test_more_entries_than_a_page(self):
        for i in range(2500):
            self.assertFalse((self.top / str(i)).exists())
        self.expect([("lookup", str(i)) for i in range(2500)], "--operation=lookup")
        self.assertEqual(self.mounted.stats()["operations"]["lookup"]["count"], 2500)

    def test_follow_prints_each_once_and_does_not_hold_up_the_unmount(self):
        (self.top / "before").mkdir()
        words = [harness.SIFS, "activity", self.top, "--follow", "--json", "--operation=mkdir"]
        with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as follower:
            self.assertEqual(json.loads(follower.stdout.readline())["path"], "before")
            for name in ("one", "two"):
                (self.top / name).mkdir()
                self.assertEqual(json.loads(follower.stdout.readline())["path"], name)
            self.mounted.unmount()
            self.assertEqual(follower.stdout.read(), b"")

    def test_mistakes_are_named(self):
        for flag, words in (
            ("--operation=wirte", "did you mean 'write'"),
            ("--operation=", "lookup, getattr"),
            ("--pid=me", "--pid"),
            ("--slower-than=fast", "--slower-than"),
            ("--slower-than=xus", "200us"),
        ):
            self.assertIn(words, self.sifs("activity", self.top, flag, status=2).stderr)
        self.mounted.unmount()
        self.assertIn("not mounted", self.sifs("activity", self.mounted.store, status=1).stderr)

    def test_the_environment_turns_it_off(self):
        os.environ["SIFS_ACTIVITY"] = "off"
        self.mounted.remount()
        (self.top / "a").write_text("1")
        self.assertEqual(self.entries(), [])


if __name__ == "__main__":
    harness.main()
