"""Three hosts as network namespaces on a bridge, with a real sshd on each and a real Slurm on the first.

The bridge lives in a namespace of its own, so nothing here can reach the machine's network or be reached from it.
"""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

ADDRESSES = ["10.213.0.1", "10.213.0.2", "10.213.0.3"]


def sh(*words):
    return subprocess.run([str(word) for word in words], check=True, capture_output=True, text=True).stdout


def wait_until(is_so, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not is_so():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.002)


class Hosts:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.names = [f"corroborate-{os.getpid()}-{name}" for name in ("0", "1", "2", "switch")]
        self.daemons = []

    def __enter__(self):
        switch = self.names[-1]
        for name in self.names:
            sh("ip", "netns", "add", name)
            sh("ip", "-n", name, "link", "set", "lo", "up")
        sh("ip", "-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for host, address in enumerate(ADDRESSES):
            name, port = self.names[host], f"port{host}"
            sh("ip", "-n", switch, "link", "add", port, "type", "veth", "peer", "name", "eth0", "netns", name)
            sh("ip", "-n", switch, "link", "set", port, "master", "bridge0", "up")
            sh("ip", "-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            sh("ip", "-n", name, "link", "set", "eth0", "up")
        return self

    def __exit__(self, *_):
        # All that runs in these namespaces was started here.
        for name in self.names:
            for pid in self.pids(name):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            sh("ip", "netns", "delete", name)
        for daemon in self.daemons:
            daemon.wait()

    def pids(self, name):
        return [int(pid) for pid in sh("ip", "netns", "pids", name).split()]

    def running(self, binary, hosts=(0, 1, 2)):
        """The processes of a binary on some hosts."""

        def is_it(pid):
            with contextlib.suppress(OSError):
                return os.readlink(f"/proc/{pid}/exe") == str(binary)

        return [pid for host in hosts for pid in self.pids(self.names[host]) if is_it(pid)]

    def on(self, host, *words):
        # `ip netns exec` would hide /sys/fs/cgroup, without which slurmd does not start.
        return ["nsenter", f"--net=/run/netns/{self.names[host]}", *map(str, words)]

    def write_names(self):
        """The hosts are node1 to node3. As Debian has it, a host's own name is a loopback address there."""
        for host in range(3):
            names = ["127.0.1.1" if other == host else address for other, address in enumerate(ADDRESSES)]
            lines = "".join(f"{address} node{other + 1}\n" for other, address in enumerate(names))
            (self.folder / f"hosts{host}").write_text("127.0.0.1 localhost\n" + lines)

    def named(self, host, *words):
        """As `on`, for a program that goes by the hosts' names."""
        script = f'hostname node{host + 1} && mount --bind {self.folder}/hosts{host} /etc/hosts && exec "$@"'
        return self.on(host, "unshare", "--uts", "--mount", "sh", "-c", script, "sh", *words)

    def set_link(self, host, state):
        sh("ip", "-n", self.names[-1], "link", "set", f"port{host}", state)
        for name in self.names[:3]:
            sh("ip", "-n", name, "neighbour", "flush", "all")

    def daemon(self, host, *words):
        with open(self.folder / "daemons.log", "a") as log:
            self.daemons.append(subprocess.Popen(self.named(host, *words), stdout=log, stderr=log))

    def succeeds(self, host, *words):
        return subprocess.run(self.on(host, *words), capture_output=True, check=False).returncode == 0

    def start_sshd(self):
        """Returns the ssh command that reaches the hosts."""
        key = self.folder / "key"
        sh("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
        Path("/run/sshd").mkdir(exist_ok=True)
        server = [f"HostKey {key}", f"AuthorizedKeysFile {key}.pub", "StrictModes no", "UsePAM no", "PidFile none"]
        client = [f"IdentityFile {key}", "StrictHostKeyChecking no", "UserKnownHostsFile /dev/null", "LogLevel ERROR"]
        (self.folder / "sshd_config").write_text("\n".join(server) + "\n")
        (self.folder / "ssh_config").write_text("\n".join(client) + "\n")
        ssh = ["ssh", "-F", str(self.folder / "ssh_config")]
        for host, address in enumerate(ADDRESSES):
            self.daemon(host, "/usr/sbin/sshd", "-De", "-f", self.folder / "sshd_config", f"-oListenAddress={address}")
            wait_until(lambda address=address: self.succeeds(0, *ssh, address, "true"), "sshd")
        return " ".join(ssh)

    def start_slurm(self):
        """The controller on host 0, and the nodes node1 to node3, one on each host."""
        folder = self.folder / "slurm"
        for name in ("state", "node1", "node2", "node3"):
            (folder / name).mkdir(parents=True)
        nodes = "".join(
            f"NodeName=node{host + 1} NodeHostname=node{host + 1} NodeAddr={address} CPUs=2\n"
            for host, address in enumerate(ADDRESSES)
        )
        (folder / "slurm.conf").write_text(
            f"ClusterName=test\nSlurmctldHost=node1({ADDRESSES[0]})\nSlurmUser=root\nAuthType=auth/none\n"
            "CredType=cred/none\nProctrackType=proctrack/linuxproc\nTaskPlugin=task/none\nMpiDefault=none\n"
            "SelectType=select/cons_tres\nSelectTypeParameters=CR_CPU\nSlurmdParameters=config_overrides\n"
            "ReturnToService=2\nAuthInfo=cred_expire=5\nSchedulerParameters=sched_interval=1,batch_sched_delay=0\n"
            f"StateSaveLocation={folder}/state\nSlurmdSpoolDir={folder}/%n\nSlurmctldPidFile={folder}/ctld.pid\n"
            f"SlurmdPidFile={folder}/%n.pid\n{nodes}PartitionName=all Nodes=ALL Default=YES State=UP\n"
        )
        os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
        for host in range(3):
            for daemon in ["slurmctld", "slurmd"] if host == 0 else ["slurmd"]:
                self.daemon(host, daemon, "-D")
        idle = self.on(0, "sinfo", "--noheader", "--states=idle", "--format=%D")
        wait_until(lambda: subprocess.run(idle, capture_output=True, check=False).stdout.strip() == b"3", "Slurm")
