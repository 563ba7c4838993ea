"""Tests with two hosts that share a CephFS."""

import os

import documents
import harness
from cluster import Client, Cluster


class Host:
    """A Ceph client, and a directory that stands for the host's own disk."""

    def __init__(self, test, name):
        self.test = test
        self.local = test.scratch / name
        self.local.mkdir()
        self.index = self.local / "index"
        self.boot()

    def boot(self):
        self.client = Client(self.test.cluster, self.local / "cephfs")
        self.store = self.client.path / "store"

    def mount(self, *options, store=None):
        options = (f"index_dir={self.index}", *options)
        return self.test.mount(*options, store=store or self.store, path=self.local / "mount")


class CephTest(harness.MountTest):
    time_limit_s = 300.0

    def setUp(self):
        super().setUp()
        (self.scratch / "ceph").mkdir()
        self.cluster = Cluster(self.scratch / "ceph")
        self.cluster.start()
        self.first = Host(self, "first")
        self.second = Host(self, "second")

    def run_docs(self, role, **variables):
        """Runs the commands that docs/backup.md gives for a host or an administrator."""
        variables["PATH"] = f"{harness.SIFS.parent}:{os.environ['PATH']}"
        variables["CEPH_CONF"] = self.cluster.configuration
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        self.shell(documents.commands("backup.md", f"sh {role}"), env=environment)

    def evict(self, host):
        self.run_docs("administrator", CLIENT=host.client.session())
