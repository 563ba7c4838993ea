"""The commands on keys and stores. The same tests run on a mounted store and an unmounted one."""

import json
import os
import re
import subprocess
import time

import harness
from cli_support import NOBODY, CommandTest, fingerprint
from harness import KIB, MIB

ODD_NAME = os.fsdecode(b'new\nline "q" \\ \x1b[2J \xff')
ODD_NAME_SHOWN = r'new\nline "q" \\ \x1b[2J \xff'


class EitherWay:
    """Needs `store`, and `target`, which is that or its mount point."""

    def put(self, key, value=b"", *flags):
        self.sifs("put", self.target, key, *flags, input=value)

    def stats(self):
        return json.loads(self.sifs("stats", self.target, "--json").stdout)

    def test_values_of_every_size_come_back(self):
        for size in (0, 1, 16 * KIB + 1, 256 * KIB - 1, 256 * KIB, 256 * KIB + 1, 3 * MIB + 7):
            value = self.random.randbytes(size)
            self.put("a/b/c", value)
            self.assertEqual(self.value(self.store, "a/b/c"), value, size)
        self.assertEqual(self.keys(self.target), ["a/b/c"])

    def test_ls_goes_by_prefix_in_order(self):
        for key in ("b", "a/bc", "a/b/d", "a/b/c", "a/a"):
            self.put(key)
        self.assertEqual(self.sifs("ls", self.target).stdout, "a/a\na/b/c\na/b/d\na/bc\nb\n")
        self.assertEqual(self.keys(self.target, "a/b"), ["a/b/c", "a/b/d", "a/bc"])
        self.assertEqual(self.keys(self.target, "a/b/"), ["a/b/c", "a/b/d"])
        self.assertEqual(self.keys(self.target, "none/such"), [])

    def test_a_name_stays_text(self):
        self.put(ODD_NAME, b"1")
        self.assertEqual(self.keys(self.target), [ODD_NAME])
        self.assertEqual(self.sifs("ls", self.target).stdout, ODD_NAME_SHOWN + "\n")
        self.assertNotIn("\x1b", self.sifs("inspect", self.target, ODD_NAME).stdout)
        self.refused("get", self.target, ODD_NAME + "x", saying=r"\x1b[2J \xffx: no such key")

    def test_a_key_may_look_like_a_flag(self):
        self.sifs("put", self.target, "--", "--help", input="1")
        self.assertEqual(self.sifs("get", "--", self.target, "--help").stdout, "1")

    def test_rm_goes_on_after_a_failure(self):
        for key in ("a", "d/b", "c"):
            self.put(key)
        lines = self.sifs("rm", self.target, "a", "gone", "d", "c", status=1).stderr.splitlines()
        self.assertEqual(len(lines), 2, lines)
        self.assertIn("gone: no such key", lines[0])
        self.assertRegex(lines[1], "^sifs: d: .*not empty")
        self.assertEqual(self.keys(self.target), ["d/b"])
        self.sifs("rm", self.target, "d/b", "d")
        self.refused("get", self.target, "d", saying="no such key")

    def test_bad_keys_are_refused_by_cause(self):
        self.put("d/f", b"kept")
        for key, cause in (("", "empty"), ("/", "empty"), ("a/../b", ".."), ("x" * 256, "long")):
            for command in ("put", "get", "rm", "inspect"):
                self.refused(command, self.target, key, saying=cause, status=2)
        self.refused("get", self.target, "d", saying="is a directory")
        self.refused("put", self.target, "d", saying="directory")
        self.refused("put", self.target, "d/f/g", saying="directory")
        self.refused("put", self.target, "d/f", "--ttl=soon", saying="--ttl: 'soon'", status=2)
        self.assertEqual(self.value(self.target, "d/f"), b"kept")

    def test_input_that_cannot_be_read_stores_nothing(self):
        self.put("a", b"old")
        unreadable = os.open(self.scratch, os.O_RDONLY)
        self.addCleanup(os.close, unreadable)
        self.refused("put", self.target, "a", stdin=unreadable, saying="cannot read the input")
        self.shell(f"! sifs put {self.target} a <&-")
        self.assertEqual(self.value(self.target, "a"), b"old")

    def test_a_put_that_is_killed_leaves_the_old_value(self):
        self.put("a", b"old")
        writer = self.start("put", self.target, "a")
        writer.stdin.write(bytes(2 * MIB))
        writer.stdin.flush()
        writer.kill()
        writer.wait()
        self.sifs("compact", self.target)
        self.assertEqual(self.value(self.target, "a"), b"old")

    def test_output_that_cannot_be_written_is_a_failure(self):
        self.put("a", bytes(MIB))
        with open("/dev/full", "wb") as full:
            result = self.sifs("get", self.target, "a", stdout=full, status=1)
        self.assertIn("No space left", result.stderr)
        left_early = f"(sifs get {self.target} a 2>complaint || true) | head -c1 >/dev/null"
        self.assertEqual(self.shell(f"{left_early}; cat complaint"), "")

    def test_commands_on_one_store_form_pipelines(self):
        value = self.random.randbytes(MIB)
        self.put("old/a", value)
        self.shell(
            f"sifs get {self.target} old/a | sifs put {self.target} new;"
            f"sifs ls -0 {self.target} old/ | xargs -0 sifs rm {self.target}"
        )
        self.assertEqual(self.keys(self.target), ["new"])
        self.assertEqual(self.value(self.target, "new"), value)

    def test_commands_at_once_all_succeed(self):
        self.shell(f"seq 6 | xargs -P6 -I% sh -c 'echo % | sifs put {self.target} %'")
        self.assertEqual(self.keys(self.target), list("123456"))

    def test_inspect_names_the_log_file(self):
        self.put("a", b"1")
        self.assertRegex(self.sifs("inspect", self.target, "a").stdout, r"\d+\.log")
        self.sifs("rm", self.target, "a")
        self.assertIn("deleted", self.sifs("inspect", self.target, "a", status=1).stdout)

    def test_compact_gives_dead_space_back(self):
        kept = self.random.randbytes(MIB)
        self.put("kept", kept)
        self.put("dropped", self.random.randbytes(300 * KIB))
        self.sifs("rm", self.target, "dropped")
        self.sifs("compact", self.target)
        self.assertLess(self.stats()["dead_bytes"], 4 * KIB)
        logs = sum(log.stat().st_size for log in self.store.glob("data/*.log"))
        self.assertLess(logs, MIB + 64 * KIB)
        self.assertEqual(self.value(self.target, "kept"), kept)

    def test_a_put_into_a_full_store_keeps_the_old_value(self):
        if self.target != self.store:
            self.mounted.remount("max_size=4M")
        self.put("a", b"old")
        too_much = self.random.randbytes(6 * MIB)
        result = self.sifs("put", self.target, "a", "-o", "max_size=4M", input=too_much, status=1)
        self.assertRegex(result.stderr, rb"\Asifs: .*\n\Z")
        self.assertEqual(self.value(self.target, "a"), b"old")
        self.put("b", too_much[:MIB], "-o", "max_size=4M")

    def test_progress_shows_only_on_a_terminal(self):
        source = self.directory("source")
        for number in range(20):
            (source / str(number)).write_bytes(self.random.randbytes(10 * KIB))
        archive = self.command("tar", "-c", "-C", source, ".", input=b"").stdout
        screen, terminal = os.openpty()
        self.addCleanup(os.close, screen)
        with open(terminal, "wb") as on_terminal, open(self.scratch / "log", "wb") as in_file:
            for stream in (on_terminal, in_file):
                words = [harness.SIFS, "import", self.target, "-"]
                streams = {"stdin": subprocess.PIPE, "stderr": stream}
                with subprocess.Popen(words, env=os.environ | {"TERM": "xterm"}, **streams) as job:
                    # More than a pipe holds, so the import has begun when the write returns.
                    job.stdin.write(archive[: 96 * KIB])
                    job.stdin.flush()
                    time.sleep(0.3)
                    job.stdin.write(archive[96 * KIB :])
                self.assertEqual(job.returncode, 0)
        self.assertRegex(os.read(screen, 4096), rb"\A(\rimport [\d.]+K?\x1b\[K)+\r\x1b\[K\Z")
        self.assertEqual((self.scratch / "log").read_bytes(), b"")

    def test_clear_needs_yes_and_leaves_a_usable_store(self):
        self.put("a/b", self.random.randbytes(100 * KIB))
        self.refused("clear", self.target, saying="--yes", status=2)
        self.assertEqual(self.keys(self.target), ["a/b"])
        self.sifs("clear", self.target, "--yes")
        self.assertEqual(self.keys(self.target), [])
        self.assertLess(self.stats()["live_bytes"], KIB)
        self.put("a", b"1")
        self.assertEqual(self.keys(self.target), ["a"])

    def test_stats_agree_in_every_form(self):
        self.put("d/a", self.random.randbytes(50 * KIB))
        self.put("b")
        stats = self.stats()
        self.assertEqual((stats["files"], stats["directories"]), (2, 1))
        self.assertEqual(stats["mounted"], self.target != self.store)
        self.assertFalse(stats["read_only"])
        self.assertTrue(50 * KIB < stats["live_bytes"] < 55 * KIB <= stats["disk_bytes"], stats)
        self.assertRegex(self.sifs("stats", self.target).stdout, r"(?m)^files +2 ")
        samples = parse_prometheus(self, self.sifs("stats", self.target, "--prometheus").stdout)
        for name in ("files", "live_bytes"):
            self.assertEqual(samples[f'sifs_{name}{{store="{self.store}"}}'], stats[name])
        self.refused("stats", self.target, "--json", "--prometheus", saying="not both", status=2)


def parse_prometheus(test, text):
    """The samples. Each must be well formed, unique, and follow its own metric's TYPE line."""
    samples, family = {}, None
    label = r'\w+="(?:[^"\\\n]|\\[\\"n])*"'
    for line in text.split("\n")[:-1]:
        if declared := re.fullmatch(r"# TYPE (\w+) (?:gauge|counter|histogram)", line):
            family = declared[1]
        elif not line.startswith("# HELP "):
            form = rf"({family}(?:_bucket|_sum|_count)?\{{{label}(?:,{label})*\}}) ([\d.]+)"
            test.assertRegex(line, f"^{form}$")
            name, value = re.fullmatch(form, line).groups()
            test.assertNotIn(name, samples)
            samples[name] = float(value)
    return samples


class Unmounted(EitherWay, CommandTest):
    def setUp(self):
        super().setUp()
        self.store = self.target = self.scratch / "store"
        self.sifs("put", self.store, "first")
        self.sifs("rm", self.store, "first")

    def test_reading_changes_nothing(self):
        self.put("a", b"1")
        before = fingerprint(self.scratch)
        for words in (("get", "a"), ("inspect", "a"), ("ls",), ("stats",)):
            self.sifs(words[0], self.store, *words[1:])
        self.assertEqual(fingerprint(self.scratch), before)

    def test_only_put_creates_a_store(self):
        absent, other = self.scratch / "absent", self.directory("other")
        (other / "letter").write_text("mine")
        before = fingerprint(self.scratch)
        for place in (absent, other, other / "letter"):
            for words in ("get a", "rm a", "ls", "compact", "clear --yes", "destroy --yes"):
                command, *rest = words.split()
                self.refused(command, place, *rest, saying=str(place))
        self.refused("put", other, "a", saying=str(other))
        self.refused("put", absent, "..", saying="..", status=2)
        self.assertEqual(fingerprint(self.scratch), before)

    def test_a_command_that_makes_a_store_says_so(self):
        source = self.directory("source")
        for command, operand in (("put", "a"), ("import", source)):
            empty = self.directory(f"empty-{command}")
            empty.chmod(0o700 if command == "put" else 0o755)
            for place in (self.scratch / f"absent-{command}", empty):
                said = [self.sifs(command, place, operand).stderr for _ in range(2)]
                self.assertEqual(said, [f"sifs: made a new store at {place}\n", ""])

    def test_an_empty_directory_that_becomes_a_store_is_closed_to_others(self):
        store, copy, source = (self.directory(name) for name in ("new", "copy", "source"))
        (copy / "lost+found").mkdir()
        self.sifs("import", store, source)
        self.sifs("snapshot", store, copy)
        self.assertEqual([path.stat().st_mode & 0o777 for path in (store, copy)], [0o700] * 2)
        store.chmod(0o750)
        self.sifs("put", store, "a")
        self.assertEqual(store.stat().st_mode & 0o777, 0o750)

    def test_a_file_in_the_targets_place_is_told_the_order(self):
        file = self.scratch / "file"
        file.write_text("mine")
        self.refused("backup", file, self.scratch / "archive", saying="comes first")
        self.refused("import", file, self.directory("source"), saying="comes first")
        self.assertEqual(file.read_text(), "mine")

    def test_put_makes_no_store_in_a_mount_point_whose_mount_is_down(self):
        point = self.directory("point")
        point.chmod(0o755)
        self.refused("put", point, "a", saying="if it is a mount point")
        self.assertEqual(list(point.iterdir()), [])

    def test_mount_names_a_store_that_was_made_in_its_mount_point(self):
        point = self.directory("point")
        self.sifs("import", point, self.directory("source"))
        self.refused("mount", self.store, point, saying="holds a store of its own")

    @harness.needs_root
    def test_export_does_not_replace_a_file_that_the_user_may_not_write(self):
        home, user = self.directory("home", NOBODY), self.as_user(NOBODY)
        self.sifs("put", home / "store", "a", **user)
        (home / "kept").write_text("root's")
        self.refused("export", home / "store", home / "kept", saying="Permission denied", **user)
        self.assertEqual((home / "kept").read_text(), "root's")

    def test_export_does_not_replace_a_backup(self):
        archive = self.scratch / "archive"
        self.sifs("backup", self.store, archive)
        before = fingerprint(self.scratch)
        self.refused("export", self.store, archive, saying="is a backup archive")
        self.assertEqual(fingerprint(self.scratch), before)
        archive.write_bytes(b"")
        self.sifs("export", self.store, archive)

    def test_destroy_removes_only_the_stores_own_files(self):
        self.refused("destroy", self.store, saying="--yes", status=2)
        for path in (self.store / "notes", self.store / "data" / "notes"):
            path.write_text("mine")
        self.sifs("destroy", self.store, "--yes")
        left = sorted(str(path.relative_to(self.store)) for path in self.store.rglob("*"))
        self.assertEqual(left, ["data", "data/notes", "notes"])

    def test_destroy_removes_an_index_kept_elsewhere(self):
        self.sifs("put", "store", "a", "-o", "index_dir=index", cwd=self.scratch)
        self.assertTrue(any((self.scratch / "index").iterdir()))
        self.sifs("destroy", "store/", "--yes", "-o", "index_dir=index", cwd=self.scratch)
        self.assertEqual([path for path in self.scratch.rglob("*") if path.is_file()], [])
        self.assertFalse(self.store.exists())

    def test_a_stores_path_stays_text_in_stats(self):
        store = self.scratch / ODD_NAME
        self.sifs("put", store, "a")
        shown = json.loads(self.sifs("stats", store, "--json").stdout.encode())["store"]
        self.assertEqual(shown, f"{self.scratch}/{ODD_NAME_SHOWN}")
        parse_prometheus(self, self.sifs("stats", store, "--prometheus").stdout)


class Mounted(EitherWay, CommandTest):
    def setUp(self):
        super().setUp()
        self.mounted = self.mount()
        self.store, self.target = self.mounted.store, self.mounted.path

    def test_put_shows_despite_the_kernels_caches(self):
        file = self.target / "d" / "f"
        self.assertFalse(file.parent.exists())
        for round_number in range(20):
            self.assertFalse(file.exists())
            for value in (b"first", b"again", b"longer %d" % round_number):
                self.put("d/f", value)
                self.assertEqual(file.stat().st_size, len(value))
                self.assertEqual(file.read_bytes(), value)
                self.assertEqual(os.listdir(file.parent), ["f"])
            self.sifs("rm", self.store, "d/f")
            self.assertEqual(os.listdir(file.parent), [])

    def test_rm_shows_in_the_link_count_and_the_parents_time(self):
        (self.target / "a").write_text("1")
        os.link(self.target / "a", self.target / "b")
        os.utime(self.target, (0, 0))
        self.assertEqual((self.target / "b").stat().st_nlink, 2)
        self.assertEqual(self.target.stat().st_mtime, 0)
        self.sifs("rm", self.target, "a")
        self.assertEqual((self.target / "b").stat().st_nlink, 1)
        self.assertGreater(self.target.stat().st_mtime, 0)

    def test_clear_shows_despite_the_kernels_caches(self):
        self.shell("mkdir d; echo 1 > d/f; echo 2 > g; ln g h; cat d/f g; ls -lR", self.target)
        self.sifs("clear", self.target, "--yes")
        for name in ("d/f", "d", "g", "h"):
            self.assertFalse((self.target / name).exists(), name)
        self.assertEqual(os.listdir(self.target), [])
        self.shell("mkdir d; echo 3 > d/f", cwd=self.target)
        self.assertEqual(self.value(self.store, "d/f"), b"3\n")

    def test_a_command_waits_until_the_kernel_has_heard_of_every_change(self):
        names = [str(number) for number in range(harness.scaled(5000))]
        for name in names:
            os.mknod(self.target / name)
            os.stat(self.target / name)
        self.sifs("rm", self.target, *names)
        self.assertEqual([name for name in reversed(names) if (self.target / name).exists()], [])

    def test_get_sees_what_is_still_being_written(self):
        with open(self.target / "a", "wb", buffering=0) as file:
            file.write(b"so far")
            self.assertEqual(self.value(self.target, "a"), b"so far")

    def test_a_change_is_synced_when_the_command_returns(self):
        for words in (("put", self.target, "a"), ("rm", self.target, "a"), ("ttl", self.target, 9)):
            before = self.stats()["syncs"]
            self.sifs(*words)
            self.assertGreater(self.stats()["syncs"], before, words)

    def test_stats_count_operations(self):
        for name in "abc":
            (self.target / name).mkdir()
        self.mounted.wait_for_records("mkdir", 3)
        mkdir = self.stats()["operations"]["mkdir"]
        self.assertEqual((mkdir["count"], mkdir["errors"]), (3, 0))
        self.assertTrue(0 < mkdir["p50_latency_ns"] <= mkdir["max_latency_ns"], mkdir)
        self.assertRegex(self.sifs("stats", self.target).stdout, r"(?m)^mkdir +3 +0 ")
        samples = parse_prometheus(self, self.sifs("stats", self.target, "--prometheus").stdout)
        labels = f'store="{self.store}",operation="mkdir"'
        self.assertEqual(samples[f'sifs_operation_seconds_bucket{{{labels},le="+Inf"}}'], 3)
        self.assertEqual(samples[f"sifs_operation_seconds_count{{{labels}}}"], 3)

    def test_destroy_refuses_a_mounted_store(self):
        self.put("a", b"1")
        for target in (self.store, self.target):
            self.refused("destroy", target, "--yes", saying=f"mounted at {self.target}")
        self.assertEqual((self.target / "a").read_bytes(), b"1")

    def test_a_directory_inside_the_mount_is_no_target(self):
        (self.target / "d").mkdir()
        self.refused("clear", self.target / "d", "--yes", saying="inside the mount")
        self.refused("put", self.target / "d", "a", saying="inside the mount")
        self.assertEqual(os.listdir(self.target / "d"), [])

    def test_a_read_only_mount_refuses_changes(self):
        self.put("a", b"1")
        self.mounted.remount("ro")
        for words in ("put a", "rm a", "clear --yes", "compact"):
            command, *rest = words.split()
            self.refused(command, self.target, *rest, saying="ead-only")
        self.assertEqual(self.value(self.target, "a"), b"1")
        self.assertTrue(self.stats()["read_only"])

    def test_a_dead_mount_still_leads_to_its_store(self):
        (self.target / "a").write_text("1")
        self.mounted.kill()
        self.assertEqual(self.value(f"{self.target}/", "a"), b"1")


if __name__ == "__main__":
    harness.main()
