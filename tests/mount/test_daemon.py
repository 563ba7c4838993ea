"""sifs mount and unmount: the daemon's life, its control socket, and the usual mistakes."""

import contextlib
import fcntl
import os
import resource
import signal
import socket
import stat
import subprocess
import time
from pathlib import Path

import harness
from cli_support import NOBODY, CommandTest, fingerprint
from harness import MIB


def is_locked(store):
    with open(store / "lock") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


class DaemonTest(CommandTest):
    def setUp(self):
        super().setUp()
        self.store, self.point = self.scratch / "store", self.directory("point")

    def mistake(self, *words, **expected):
        """A store that is mounted is left out: its own daemon may be writing."""
        in_use = [mount.store for mount in self._mounts]
        before = fingerprint(self.scratch, *in_use), harness.mounts()
        self.refused("mount", *words, **expected)
        self.assertEqual((fingerprint(self.scratch, *in_use), harness.mounts()), before)

    def own_fuse_device(self, mode):
        """Covers /dev/fuse with a node of this test's, in the tests' own mount namespace."""
        self.require_private_mounts()
        devices = self.directory("devices")
        self.command("mount", "-t", "tmpfs", "devices", devices)
        os.mknod(devices / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
        (devices / "fuse").chmod(mode)
        self.command("mount", "--bind", devices / "fuse", "/dev/fuse")
        self.addCleanup(harness.detach, Path("/dev/fuse"))


class Life(DaemonTest):
    def test_mount_returns_usable_and_unmount_returns_closed(self):
        result = self.sifs("mount", self.store, self.point)
        self.assertEqual((result.stdout, result.stderr), ("", ""))
        self.assertEqual(stat.S_IMODE(self.store.stat().st_mode), 0o700)
        (self.point / "a").write_text("1")
        self.sifs("unmount", self.point)
        self.assertFalse(is_locked(self.store))
        self.assertFalse((self.store / "control").exists())
        self.assertEqual(os.listdir(self.point), [])
        self.assertEqual(self.mount(store=self.store).stats()["index_rebuilds"], 0)

    def test_the_daemon_holds_nothing_of_its_caller(self):
        reader, writer = os.pipe()
        self.sifs("mount", self.store, self.point, pass_fds=[writer], cwd=self.scratch)
        os.close(writer)
        with open(reader, "rb") as pipe:
            self.assertEqual(pipe.read(), b"")
        (daemon,) = harness.children()
        self.assertEqual(os.readlink(f"/proc/{daemon}/cwd"), "/")
        self.assertEqual(os.getsid(daemon), daemon)
        self.sifs("unmount", self.store)

    def test_closed_standard_streams_do_no_harm(self):
        self.shell("sifs mount store point <&- >&- 2>&-; echo 1 > point/a; sifs unmount point")
        self.assertEqual(self.value(self.store, "a"), b"1\n")

    def test_signals_stop_it_cleanly_while_it_is_busy(self):
        mount = self.mount()
        for number in (signal.SIGINT, signal.SIGTERM):
            self.addCleanup(os.close, os.open(mount.path, os.O_RDONLY))
            (mount.path / "a").write_text(number.name)
            mount.daemon.send_signal(number)
            self.assertEqual(mount.wait(), 0)
            self.assertFalse(harness.is_mounted(mount.path))
            mount.start()
            self.assertEqual(mount.stats()["index_rebuilds"], 0)
            self.assertEqual((mount.path / "a").read_text(), number.name)

    def test_what_follows_a_plain_umount_waits_for_the_store(self):
        unmount = "umount" if os.geteuid() == 0 else "fusermount3 -u"
        self.shell(f"""
            sifs mount store point
            for i in $(seq {harness.scaled(10)}); do
                echo $i > point/$i; {unmount} point; sifs mount store point; grep -qx $i point/$i
                {unmount} point; test "$(sifs get store $i)" = $i; sifs mount store point
            done
            sifs unmount point""")

    def test_mount_waits_for_a_command_that_has_the_store(self):
        self.sifs("put", self.store, "a")
        with open(self.store / "lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            mounting = self.start("mount", self.store, self.point)
            time.sleep(0.3)
            self.assertIsNone(mounting.poll())
        self.assertEqual(mounting.wait(), 0)
        self.sifs("unmount", self.point)

    def test_a_dead_mount_is_cleared_even_if_it_is_busy(self):
        mount = self.mount()
        (mount.path / "a").write_text("1")
        holder = os.open(mount.path, os.O_RDONLY)
        self.addCleanup(os.close, holder)
        mount.kill()
        self.sifs("mount", mount.store, f"{mount.path}/")
        self.assertEqual((mount.path / "a").read_text(), "1")
        self.sifs("unmount", mount.path)
        self.assertFalse(harness.is_mounted(mount.path))

    def test_unmount_clears_a_dead_mount_and_says_so(self):
        mount = self.mount()
        mount.kill()
        self.assertIn("had died", self.sifs("unmount", mount.path).stderr)
        self.assertFalse(harness.is_mounted(mount.path))

    def test_unmount_fails_if_the_close_did(self):
        mount = self.mount()
        (mount.path / "a").write_text("1")
        resource.prlimit(mount.pid, resource.RLIMIT_FSIZE, (1, 1))
        self.refused("unmount", mount.path, saying="did not close cleanly")
        self.assertEqual(mount.wait(), 1)
        self.assertEqual(self.value(mount.store, "a"), b"1")

    def test_paths_may_be_relative_long_and_odd(self):
        parent = self.directory("x" * 200)
        store, point = "my store, \\ ü\n", "my point, #1\t"
        (parent / point).mkdir()
        (parent / "link").symlink_to(point)
        options = ("-o", r"index_dir=an\,index")
        self.sifs("mount", f"./{store}//", "link/", *options, cwd=parent)
        self.sifs("put", ".", "a", input="1", cwd=parent / point)
        self.assertEqual((parent / point / "a").read_text(), "1")
        self.assertTrue(any((parent / "an,index").iterdir()))
        self.sifs("unmount", f"{point}/", cwd=parent)
        self.assertEqual(self.value(parent / store, "a"), b"1")

    def test_the_mount_helper_takes_what_mount_passes(self):
        helper = self.scratch / "mount.sifs"
        helper.symlink_to(harness.SIFS)
        self.command(helper, self.store, self.point, "-f", "-o", "rw")
        self.command(helper, self.store, self.point, "-o", "bogus", status=1)
        self.command(helper, self.store, self.scratch / "absent", status=32)
        self.assertFalse(self.store.exists())
        options = "rw,defaults,nofail,_netdev,noatime,noexec,x-systemd.automount"
        self.command(helper, self.store, self.point, "-snv", "-o", options)
        wanted = os.ST_NOATIME | os.ST_NOEXEC
        self.assertEqual(os.statvfs(self.point).f_flag & wanted, wanted)
        self.sifs("unmount", self.point)

    @harness.needs_root
    def test_it_reports_to_syslog(self):
        self.require_private_mounts()
        devices = self.directory("devices")
        self.command("mount", "-t", "tmpfs", "devices", devices)
        self.command("cp", "-a", "/dev/null", "/dev/fuse", devices)
        store = self.scratch / "new\nline"
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
            syslog.bind(str(devices / "log"))
            self.command("mount", "--bind", devices, "/dev")
            self.addCleanup(harness.detach, Path("/dev"))
            self.sifs("mount", store, self.point)
            self.sifs("unmount", self.point)
            for event in (f"mounted at {self.point}", "unmounted and closed"):
                line = syslog.recv(4096, socket.MSG_DONTWAIT).decode()
                self.assertRegex(line, r"^<30>.* sifs\[\d+\]: ")
                self.assertTrue(line.endswith(f"new\\nline: {event}"), line)

    @harness.needs_root
    def test_a_store_on_read_only_media_mounts_without_its_socket(self):
        self.sifs("put", self.store, "a", input="1")
        self.command("mount", "--bind", "-o", "ro", self.store, self.store)
        self.refused("mount", self.store, self.point, saying="Read-only")
        warning = self.sifs("mount", self.store, self.point, "-o", "ro").stderr
        self.assertIn("commands cannot reach", warning)
        self.assertEqual((self.point / "a").read_text(), "1")
        self.sifs("unmount", self.point)
        self.assertFalse(is_locked(self.store))

    @harness.needs_root
    def test_unmount_ends_a_mount_that_another_namespace_has_copied(self):
        self.command("mount", "-t", "tmpfs", "beneath", self.point)
        (self.point / "beneath").touch()
        self.sifs("mount", self.store, self.point)
        words = ["unshare", "-m", "sh", "-c", "echo; exec cat"]
        with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
            other.stdout.readline()
            self.sifs("unmount", self.point)
        self.assertFalse(is_locked(self.store))
        self.assertEqual(os.listdir(self.point), ["beneath"])

    @harness.needs_root
    def test_a_user_mounts_and_unmounts_through_fusermount(self):
        self.own_fuse_device(0o666)
        user = self.as_user(NOBODY)
        store, point = self.directory("theirs", NOBODY), self.directory("their point", NOBODY)
        self.mistake(store, self.point, saying="write access", **user)
        self.sifs("mount", store, point, **user)
        self.sifs("put", point, "a", input="1", **user)
        (daemon,) = harness.children()
        os.kill(daemon, signal.SIGKILL)
        os.waitpid(daemon, 0)
        self.sifs("mount", store, point, **user)
        self.assertEqual(self.value(point, "a"), b"1")
        self.sifs("unmount", point, **user)
        self.assertFalse(is_locked(store) or harness.is_mounted(point))


class Mistakes(DaemonTest):
    def test_a_bad_option(self):
        for option, saying in (("sync_write", "'sync_writes'?"), ("cache_size=lots", "64MiB")):
            self.mistake(self.store, self.point, "-o", option, saying=saying, status=2)

    def test_a_bad_mount_point(self):
        (self.scratch / "file").touch()
        self.mistake(self.store, self.scratch / "absent", saying="does not exist")
        self.mistake(self.store, self.scratch / "file", saying="not a directory")
        self.mistake(self.store, "", saying="empty")

    def test_a_bad_store(self):
        documents = self.directory("documents")
        (documents / "letter").write_text("mine")
        for store in (documents, documents / "letter", self.scratch / "absent" / "store"):
            self.mistake(store, self.point, saying=str(store))
        self.mistake(self.store, self.point, "-o", "ro", saying=str(self.store))

    def test_a_bad_index_directory(self):
        index = self.scratch / "absent" / "index"
        self.mistake(self.store, self.point, "-o", f"index_dir={index}", saying=str(index))

    def test_one_inside_the_other(self):
        (self.point / "inner").mkdir()
        (self.scratch / "link").symlink_to("point")
        self.mistake(self.point, self.scratch / "link", saying="the same directory")
        self.mistake(self.scratch / "link" / "store", self.point, saying="inside the mount point")
        self.mistake(self.point, self.point / "inner", saying="inside the store")
        self.mistake(self.store, self.point, "-o", f"index_dir={self.point}/i", saying="index_dir")

    def test_swapped_arguments(self):
        self.sifs("put", self.store, "a")
        self.mistake(self.point, self.store, saying="the order is STORE DIR")

    def test_a_second_mount(self):
        mount = self.mount()
        self.mistake(mount.store, self.point, saying=f"mounted at {mount.path}")
        self.mistake(mount.store, mount.path, saying="already mounted")
        self.mistake(self.scratch / "other", mount.path, saying="already mounted")
        self.mistake(mount.path, self.point, saying="is a mount point")
        self.assertEqual(self.keys(mount.path), [])

    @harness.needs_root
    def test_no_access_to_the_fuse_device(self):
        self.own_fuse_device(0o600)
        home = self.directory("home", NOBODY)
        point = self.directory("their point", NOBODY)
        self.mistake(home / "store", point, saying="/dev/fuse", **self.as_user(NOBODY))

    @harness.needs_root
    def test_a_mount_that_fails_late_leaves_no_store(self):
        self.own_fuse_device(0o666)
        self.command("mount", "--bind", "/dev/null", "/dev/fuse")
        self.addCleanup(harness.detach, Path("/dev/fuse"))
        self.mistake(self.store, self.point, saying=str(self.point))
        self.store.mkdir(0o750)
        self.mistake(self.store, self.point, saying=str(self.point))
        self.store.rmdir()
        self.sifs("put", self.store, "a", input="1")
        self.refused("mount", self.store, self.point, saying=str(self.point))
        self.assertEqual(self.value(self.store, "a"), b"1")

    def test_a_busy_unmount(self):
        mount = self.mount()
        with open(mount.path / "a", "w") as file:
            self.refused("unmount", mount.path, saying="is busy")
            file.write("1")
        self.assertEqual(self.value(mount.path, "a"), b"1")
        mount.unmount()

    def test_unmounting_what_is_not_mounted(self):
        mount = self.mount()
        (mount.path / "d").mkdir()
        self.refused("unmount", mount.path / "d", saying="not a mount point")
        for path in (self.point, self.scratch / "absent"):
            self.refused("unmount", path, saying="not mounted by sifs")

    @harness.needs_root
    def test_unmounting_under_a_bind_mount(self):
        mount = self.mount()
        self.command("mount", "--bind", mount.path, self.point)
        self.refused("unmount", mount.path, saying=f"also mounted at {self.point}")
        self.command("umount", self.point)
        mount.unmount()


class ControlSocket(DaemonTest):
    @harness.needs_root
    def test_only_the_owner_and_root_are_served(self):
        mount = self.mount("allow_other", store=self.directory("theirs", NOBODY))
        self.sifs("put", mount.path, "a", input="1", **self.as_user(NOBODY))
        stranger = self.as_user(NOBODY - 1)
        # With the second mode the stranger reaches the socket, and the daemon itself must refuse.
        for mode in (0o700, 0o755):
            mount.store.chmod(mode)
            for words in (("get", "a"), ("clear", "--yes"), ("unmount",)):
                self.refused(words[0], mount.path, *words[1:], saying="owner and root", **stranger)
        self.assertEqual(self.value(mount.path, "a"), b"1")

    @harness.needs_root
    def test_root_leaves_a_users_store_usable(self):
        store, user = self.directory("theirs", NOBODY), self.as_user(NOBODY)
        self.sifs("put", store, "a", input="1", **user)
        self.sifs("put", store, "b", input="2")
        self.sifs("compact", store)
        self.assertEqual(self.sifs("get", store, "b", **user).stdout, "2")
        self.assertEqual({path.stat().st_uid for path in store.rglob("*")}, {NOBODY})

    def connect(self, mount):
        connection = socket.socket(socket.AF_UNIX)
        self.addCleanup(connection.close)
        connection.connect(str(mount.store / "control"))
        self.assertTrue(connection.recv(1))
        return connection

    def test_stalled_commands_do_not_hold_up_a_stop(self):
        mount = self.mount()
        (mount.path / "big").write_bytes(bytes(4 * MIB))
        self.connect(mount)
        reader = self.start("get", mount.path, "big")
        reader.stdout.read(1)
        writer = self.start("put", mount.path, "big")
        writer.stdin.write(b"x" * MIB)
        writer.stdin.flush()
        self.assertEqual(self.keys(mount.path), ["big"])
        mount.unmount()
        self.assertEqual(writer.wait(), 1)
        self.assertIn(b"daemon stopped", writer.stderr.read())
        self.assertIn(b"daemon stopped", reader.communicate()[1])
        self.assertEqual(reader.returncode, 1)
        self.assertEqual(self.value(mount.store, "big"), bytes(4 * MIB))

    def test_a_garbled_request_costs_only_its_connection(self):
        mount = self.mount()
        call = 3
        no_operands = b"\0\x03get\0\0\0"
        no_body = b"\0\x07unmount\x01\x01x\0\0"
        payloads = [no_operands, no_body, b"", b"\0\x03get\xff\xff\x7f"]
        frames = [bytes([call]) + len(each).to_bytes(4, "little") + each for each in payloads]
        for frame in (*frames, b"\x03\xff\xff\xff\xff", b"\x63\0\0\0\0"):
            connection = self.connect(mount)
            connection.sendall(frame)
            while connection.recv(4096):
                pass
        self.assertEqual(self.keys(mount.path), [])

    def test_an_idle_socket_wakes_nobody(self):
        mount = self.mount()
        self.keys(mount.path)
        tasks = {}
        for task in Path(f"/proc/{mount.pid}/task").iterdir():
            # The thread that served the command may be ending.
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                tasks[(task / "comm").read_text()] = task
        task = tasks["sifs-control\n"]

        def stays_asleep():
            before = (task / "schedstat").read_text()
            time.sleep(0.5)
            return (task / "schedstat").read_text() == before

        harness.wait_until(stays_asleep, "the thread to sleep", 5)


if __name__ == "__main__":
    harness.main()
