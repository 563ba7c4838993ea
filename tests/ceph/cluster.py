"""A throw-away Ceph cluster on loopback: one monitor, one OSD in memory, one MDS.

It has no authentication, so it refuses to start unless loopback is the only network interface.
tools/test-ceph makes such a network namespace. The harness ends its processes with each test.
"""

import json
import signal
import socket
import subprocess
import uuid
from pathlib import Path

from harness import detach, is_mounted, wait_until

CONFIGURATION = """\
[global]
fsid = {fsid}
mon host = v2:127.0.0.1:3300
public addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = {root}
admin socket = {root}/$name.$pid.asok
crash dir = {root}
log file = {root}/$name.log
mon cluster log file = {root}/cluster.log
mon data = {root}/mon
mon data avail crit = 0
osd data = {root}/osd
mds data = {root}/mds
osd objectstore = memstore
memstore device bytes = 2147483648
osd pool default size = 1
osd crush chooseleaf type = 0
paxos propose interval = 0.05
"""


class Cluster:
    def __init__(self, root):
        if [name for _, name in socket.if_nameindex()] != ["lo"]:
            raise RuntimeError("this is not a private network namespace: use tools/test-ceph")
        self.root = Path(root)
        self.configuration = self.root / "ceph.conf"

    def start(self):
        fsid = uuid.uuid4()
        self.configuration.write_text(CONFIGURATION.format(fsid=fsid, root=self.root))
        for name in ("mon", "osd", "mds"):
            (self.root / name).mkdir()

        monitors = self.root / "monmap"
        address = "[v2:127.0.0.1:3300]"
        self.run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", address, monitors)
        self.run("ceph-mon", "-i", "a", "--mkfs", "--monmap", monitors)
        self.spawn("ceph-mon", "-i", "a")

        osd = uuid.uuid4()
        self.ceph("osd", "new", osd)
        self.run("ceph-osd", "-i", "0", "--mkfs", "--osd-uuid", osd)
        self.spawn("ceph-osd", "-i", "0")
        self.spawn("ceph-mds", "-i", "a")
        for pool in ("metadata", "data"):
            self.ceph("osd", "pool", "create", pool, "4")
        self.ceph("fs", "new", "shared", "metadata", "data")
        wait_until(lambda: "up:active" in self.ceph("fs", "dump"), "an active MDS", 120)

    def run(self, program, *arguments):
        command = [program, "-c", self.configuration, *map(str, arguments)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
        if result.returncode:
            raise RuntimeError(f"{command} failed: {result.stderr}")
        return result.stdout

    def ceph(self, *arguments):
        return self.run("ceph", *arguments)

    def spawn(self, program, *arguments):
        with open(self.root / f"{program}.out", "ab") as output:
            command = [program, "-c", self.configuration, "-f", *arguments]
            return subprocess.Popen(command, stdout=output, stderr=output)


class Client:
    """One ceph-fuse process with its mount. To the cluster it is a host of its own."""

    def __init__(self, cluster, path):
        self.cluster = cluster
        self.path = Path(path)
        self.path.mkdir(exist_ok=True)
        self.process = cluster.spawn("ceph-fuse", self.path)
        wait_until(lambda: is_mounted(self.path), f"CephFS on {self.path}", 120)

    def session(self):
        sessions = json.loads(self.cluster.ceph("tell", "mds.shared:0", "client", "ls"))
        pid = str(self.process.pid)
        return next(one["id"] for one in sessions if one["client_metadata"]["pid"] == pid)

    def cut_off(self):
        """The cluster hears nothing more of it, and it keeps all that it has not sent."""
        self.process.send_signal(signal.SIGSTOP)

    def come_back(self):
        self.process.send_signal(signal.SIGCONT)

    def die(self):
        self.process.kill()
        self.process.wait()
        detach(self.path)
