"""The same random system calls on the mount and on a native directory give the same results, the
same errnos and the same tree, across remounts."""

import collections
import errno
import mmap
import os
import stat
from pathlib import Path

import harness
import system
import trees
from harness import KIB

STEPS = harness.scaled(12000, at_least=1000)
STEPS_BETWEEN_REMOUNTS = 1000
SLOTS = 6
ALL_SMALL = (
    "max_file_size=64K",
    "node_size=256",
    "cache_size=8K",
    "index_queue_length=4",
    "open_files_limit=3",
    "compress=zstd",
)


def summary(status):
    size = None if stat.S_ISDIR(status.st_mode) else status.st_size
    return stat.filemode(status.st_mode), status.st_nlink, status.st_uid, status.st_gid, size


class Side:
    """One of the two trees. Each method is a call, whose result must not depend on the side."""

    def __init__(self, root):
        self.root = root
        self.slots = {}

    def close_all(self):
        for slot in list(self.slots):
            self.close(slot)

    def descriptor(self, slot):
        if slot not in self.slots:
            raise OSError(errno.EBADF, "empty slot")
        return self.slots[slot]

    def open(self, slot, path, flags, mode):
        descriptor = os.open(self.root / path, flags, mode)
        if slot in self.slots:
            self.close(slot)
        self.slots[slot] = descriptor

    def close(self, slot):
        os.close(self.descriptor(slot))
        del self.slots[slot]

    def write(self, slot, data):
        return os.write(self.descriptor(slot), data)

    def pwrite(self, slot, data, offset):
        return os.pwrite(self.descriptor(slot), data, offset)

    def pread(self, slot, length, offset):
        os.posix_fadvise(self.descriptor(slot), 0, 0, os.POSIX_FADV_DONTNEED)
        return os.pread(self.descriptor(slot), length, offset)

    def write_mapped(self, slot, data, offset):
        status = os.fstat(self.descriptor(slot))
        size = status.st_size
        if offset < size and stat.S_ISREG(status.st_mode):
            with mmap.mmap(self.descriptor(slot), size) as mapped:
                mapped[offset : offset + len(data)] = data[: size - offset]

    def copy_file_range(self, source, target, length, source_offset, target_offset):
        descriptors = self.descriptor(source), self.descriptor(target)
        return os.copy_file_range(*descriptors, length, source_offset, target_offset)

    def ftruncate(self, slot, size):
        os.ftruncate(self.descriptor(slot), size)

    def fallocate(self, slot, mode, offset, length):
        system.fallocate(self.descriptor(slot), mode, offset, length)

    def fsync(self, slot):
        os.fsync(self.descriptor(slot))

    def fstat(self, slot):
        return summary(os.fstat(self.descriptor(slot)))

    def fchmod(self, slot, mode):
        os.fchmod(self.descriptor(slot), mode)

    def write_file(self, path, data):
        (self.root / path).write_bytes(data)

    def read_file(self, path):
        return (self.root / path).read_bytes()

    def truncate(self, path, size):
        os.truncate(self.root / path, size)

    def lstat(self, path):
        return summary(os.lstat(self.root / path))

    def listdir(self, path):
        return sorted(os.listdir(self.root / path))

    def mkdir(self, path, mode):
        os.mkdir(self.root / path, mode)

    def rmdir(self, path):
        os.rmdir(self.root / path)

    def unlink(self, path):
        os.unlink(self.root / path)

    def rename(self, old, new, flags):
        system.rename(self.root / old, self.root / new, flags)

    def link(self, old, new):
        os.link(self.root / old, self.root / new, follow_symlinks=False)

    def symlink(self, target, path):
        os.symlink(target, self.root / path)

    def readlink(self, path):
        return os.readlink(self.root / path)

    def chmod(self, path, mode):
        os.chmod(self.root / path, mode)

    def chown(self, path, uid, gid):
        os.lchown(self.root / path, uid, gid)

    def utime(self, path, time_ns):
        os.utime(self.root / path, ns=(time_ns, time_ns))
        return os.stat(self.root / path).st_mtime_ns

    def setxattr(self, path, name, value, flags):
        os.setxattr(self.root / path, name, value, flags)

    def getxattr(self, path, name):
        return os.getxattr(self.root / path, name)

    def removexattr(self, path, name):
        os.removexattr(self.root / path, name)


def calls(choices, native):
    """Each call's name, weight and a maker of its arguments."""

    def path():
        """Mostly in a directory that exists, so that most calls do something."""
        found = Path(choices.choice("abcdef"))
        while choices.random() < (0.7 if (native.root / found).is_dir() else 0.03):
            found /= choices.choice("abcd")
        return found

    def slot():
        return choices.choice([*native.slots, choices.randrange(SLOTS)])

    def size():
        near_a_chunk = choices.randrange(1, 6) * 16 * KIB + choices.randint(-1, 1)
        return choices.choice(
            [0, choices.randrange(200), choices.randrange(90 * KIB), near_a_chunk]
        )

    def data():
        return choices.choice([choices.randbytes, bytes, lambda count: b"z" * count])(size())

    def mode():
        return choices.randrange(0o10000) | 0o700

    def flags():
        chosen = choices.choice([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR])
        for flag, odds in [
            (os.O_CREAT, 0.6),
            (os.O_EXCL, 0.1),
            (os.O_TRUNC, 0.2),
            (os.O_APPEND, 0.15),
            (os.O_NOFOLLOW, 0.1),
        ]:
            chosen |= flag * (choices.random() < odds)
        return chosen

    def owner():
        return choices.choice([-1, 0, 1234, 4_000_000_000]) if os.geteuid() == 0 else -1

    def attribute():
        return choices.choice(["user.a", "user.b"])

    allocations = [0, system.KEEP_SIZE, system.KEEP_SIZE | system.PUNCH_HOLE]
    renames = [0, 0, system.RENAME_NOREPLACE, system.RENAME_EXCHANGE]
    return [
        ("open", 10, lambda: (choices.randrange(SLOTS), path(), flags(), mode())),
        ("close", 2, lambda: (slot(),)),
        ("write", 5, lambda: (slot(), data())),
        ("pwrite", 8, lambda: (slot(), data(), size())),
        ("pread", 10, lambda: (slot(), size(), size())),
        ("write_mapped", 2, lambda: (slot(), data(), size())),
        ("copy_file_range", 2, lambda: (slot(), slot(), size(), size(), size())),
        ("ftruncate", 3, lambda: (slot(), size())),
        ("fallocate", 3, lambda: (slot(), choices.choice(allocations), size(), size())),
        ("fsync", 0.3, lambda: (slot(),)),
        ("fstat", 3, lambda: (slot(),)),
        ("fchmod", 1, lambda: (slot(), mode())),
        ("write_file", 4, lambda: (path(), data())),
        ("read_file", 4, lambda: (path(),)),
        ("truncate", 2, lambda: (path(), size())),
        ("lstat", 4, lambda: (path(),)),
        ("listdir", 2, lambda: (path().parent,)),
        ("mkdir", 4, lambda: (path(), mode())),
        ("rmdir", 3, lambda: (path(),)),
        ("unlink", 6, lambda: (path(),)),
        ("rename", 8, lambda: (path(), path(), choices.choice(renames))),
        ("link", 4, lambda: (path(), path())),
        ("symlink", 1, lambda: (choices.choice("abcd"), path())),
        ("readlink", 1, lambda: (path(),)),
        ("chmod", 2, lambda: (path(), mode())),
        ("chown", 2, lambda: (path(), owner(), owner())),
        ("utime", 1, lambda: (path(), choices.randrange(2 * 10**18))),
        ("setxattr", 3, lambda: (path(), attribute(), data()[:50], choices.randrange(3))),
        ("getxattr", 2, lambda: (path(), attribute())),
        ("removexattr", 1, lambda: (path(), attribute())),
    ]


def outcome(side, name, arguments):
    try:
        return "returned", getattr(side, name)(*arguments)
    except OSError as error:
        return "failed", errno.errorcode[error.errno]


class Differential(harness.MountTest):
    time_limit_s = 400

    def compare(self, *options):
        mount = self.mount(*options)
        native, ours = Side(self.scratch / "native"), Side(mount.path)
        native.root.mkdir()
        ours.root.chmod(native.root.stat().st_mode)
        table = calls(self.random, native)
        weights = [weight for _, weight, _ in table]
        recent = collections.deque(maxlen=15)
        returned = set()

        for step in range(1, STEPS + 1):
            name, _, make_arguments = self.random.choices(table, weights)[0]
            arguments = make_arguments()
            recent.append((step, name, [len(a) if isinstance(a, bytes) else a for a in arguments]))
            expected, found = outcome(native, name, arguments), outcome(ours, name, arguments)
            if expected != found:
                history = "\n".join(map(str, recent))
                self.fail(f"{history}\nnative: {expected!s:.200}\nsifs:   {found!s:.200}")
            if expected[0] == "returned":
                returned.add(name)

            if step % STEPS_BETWEEN_REMOUNTS == 0 or step == STEPS:
                trees.assert_same(trees.describe(native.root), trees.describe(ours.root))
                native.close_all()
                ours.close_all()
                mount.remount()
                trees.assert_same(trees.describe(native.root), trees.describe(ours.root))

        self.assertGreater(len(returned), 0.8 * len(table))
        mount.unmount_and_check()

    def test_with_default_options(self):
        self.compare()

    def test_with_everything_small(self):
        self.random.seed(harness.SEED + 1)
        self.compare(*ALL_SMALL)


if __name__ == "__main__":
    harness.main()
