"""What the tests of the commands share."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import harness

NOBODY = 65534


def digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def fingerprint(directory: Path, *left_out: Path) -> dict[str, Any]:
    """The names, modes and contents below a directory, to show that nothing changed."""
    return {
        str(path): (path.lstat().st_mode, digest(path) if path.is_file() else None)
        for path in directory.rglob("*")
        if not any(path.is_relative_to(other) for other in left_out)
    }


class CommandTest(harness.MountTest):
    def refused(self, *words: Any, saying: str, status: int = 1, **options: Any) -> None:
        """The command fails with one line, which holds `saying`, and prints nothing else."""
        result = self.sifs(*words, status=status, **options)
        self.assertRegex(result.stderr, r"\Asifs: [^\n]+\n\Z")
        self.assertIn(saying, result.stderr)
        self.assertEqual(result.stdout, "")

    def keys(self, target: Path, *prefix: str) -> list[str]:
        return self.sifs("ls", "-0", target, *prefix).stdout.split("\0")[:-1]

    def value(self, target: Path, key: str) -> bytes:
        return self.sifs("get", target, key, input=b"").stdout

    def start(self, *words: Any) -> subprocess.Popen:
        """A command that is left running, with a pipe for each stream."""
        pipe = subprocess.PIPE
        process = subprocess.Popen([harness.SIFS, *words], stdin=pipe, stdout=pipe, stderr=pipe)
        self.addCleanup(process.__exit__, None, None, None)
        self.addCleanup(process.kill)
        return process

    def as_user(self, uid: int) -> dict[str, Any]:
        """Options that run sifs as another user, who may be unable to reach the build."""
        copy = self.scratch / "sifs"
        if not copy.exists():
            shutil.copy(harness.SIFS, copy)
        return {"executable": copy, "user": uid, "group": uid, "extra_groups": [], "cwd": "/"}

    def directory(self, name: str, owner: int = -1) -> Path:
        path = self.scratch / name
        path.mkdir(0o755 if owner < 0 else 0o700)
        os.chown(path, owner, owner)
        return path
