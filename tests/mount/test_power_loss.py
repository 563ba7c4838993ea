"""What was synced through the kernel is on the disk. The store lies on an ext4 image, and a copy of
that image lacks whatever was only in the page cache, as a disk does after a power cut."""

import contextlib
import os
import tarfile
import time

import harness
import system
from harness import KIB, MIB


@harness.needs_root
class PowerLoss(harness.MountTest):
    def start(self, *options):
        self.image = self.scratch / "image"
        system.make_ext4(self.image, 128 * MIB)
        disk = system.mount_image(self.image, self.scratch / "disk", "commit=600")
        self.sifs_mount = self.mount(*options, store=disk / "store")
        self.data = self.random.randbytes(50 * KIB)
        return self.sifs_mount.path

    def cut_power(self, *descriptors):
        """Returns the mount point of what is left."""
        self.sifs_mount.kill()
        self.command("cp", "--sparse=always", self.image, self.scratch / "copy")
        for descriptor in descriptors:
            with contextlib.suppress(OSError):
                os.close(descriptor)
        disk = system.mount_image(self.scratch / "copy", self.scratch / "disk after")
        return self.mount(store=disk / "store").path

    def test_fsync(self):
        descriptor = os.open(self.start() / "file", os.O_CREAT | os.O_WRONLY)
        os.write(descriptor, self.data)
        os.fsync(descriptor)
        self.assertEqual((self.cut_power(descriptor) / "file").read_bytes(), self.data)

    def test_o_sync(self):
        descriptor = os.open(self.start() / "file", os.O_CREAT | os.O_WRONLY | os.O_SYNC)
        os.write(descriptor, self.data)
        self.assertEqual((self.cut_power(descriptor) / "file").read_bytes(), self.data)

    def test_fsync_of_a_directory(self):
        root = self.start()
        (root / "made").mkdir()
        descriptor = os.open(root, os.O_DIRECTORY)
        os.fsync(descriptor)
        self.assertEqual(os.listdir(self.cut_power(descriptor)), ["made"])

    def test_the_log_is_synced_unasked(self):
        (self.start() / "file").write_bytes(self.data)
        time.sleep(3)
        self.assertEqual((self.cut_power() / "file").read_bytes(), self.data)

    def test_sync_writes_covers_close(self):
        (self.start("sync_writes") / "file").write_bytes(self.data)
        self.assertEqual((self.cut_power() / "file").read_bytes(), self.data)

    def after_sync_writes(self, change):
        file = self.start("sync_writes") / "file"
        file.write_bytes(self.data)
        change(file)
        return self.cut_power()

    def test_sync_writes_covers_rename(self):
        root = self.after_sync_writes(lambda file: file.rename(file.with_name("renamed")))
        self.assertEqual(os.listdir(root), ["renamed"])

    def test_sync_writes_covers_unlink(self):
        self.assertEqual(os.listdir(self.after_sync_writes(os.unlink)), [])

    def test_sync_writes_covers_mkdir(self):
        root = self.after_sync_writes(lambda file: file.with_name("made").mkdir())
        self.assertTrue((root / "made").is_dir())

    def test_sync_writes_covers_link(self):
        root = self.after_sync_writes(lambda file: os.link(file, file.with_name("second")))
        self.assertEqual((root / "file").stat().st_nlink, 2)

    def test_sync_writes_covers_chmod(self):
        root = self.after_sync_writes(lambda file: file.chmod(0o400))
        self.assertEqual((root / "file").stat().st_mode & 0o777, 0o400)

    def test_sync_writes_covers_setxattr(self):
        root = self.after_sync_writes(lambda file: os.setxattr(file, "user.a", b"1"))
        self.assertEqual(os.listxattr(root / "file"), ["user.a"])

    def test_a_command_on_the_mount(self):
        tree = self.scratch / "tree"
        tree.mkdir()
        (tree / "imported").touch()
        self.sifs("import", self.start(), tree)
        self.assertEqual(os.listdir(self.cut_power()), ["imported"])

    def test_setting_a_lifetime(self):
        (self.start() / "file").write_bytes(self.data)
        self.sifs("ttl", self.sifs_mount.path / "file", "7d")
        self.assertEqual(os.getxattr(self.cut_power() / "file", "user.sifs.ttl"), b"7d")

    def test_an_export(self):
        (self.start() / "file").write_bytes(self.data)
        self.sifs("export", self.sifs_mount.path, self.scratch / "disk" / "export.tar")
        self.cut_power()
        with tarfile.open(self.scratch / "disk after" / "export.tar") as archive:
            self.assertEqual(archive.extractfile("file").read(), self.data)

    def test_an_export_to_a_device(self):
        (self.start() / "file").write_bytes(self.data)
        medium = self.scratch / "medium"
        medium.write_bytes(bytes(MIB))
        # The last close of a device would write it out as well.
        with system.loop_device(medium) as device:
            self.sifs("export", self.sifs_mount.path, device)
            with tarfile.open(medium) as archive:
                self.assertEqual(archive.extractfile("file").read(), self.data)


if __name__ == "__main__":
    harness.main()
