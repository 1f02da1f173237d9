"""A folder of simulators for tests and benchmarks, and a one-node Slurm."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
from pathlib import Path

import psutil

from tests.servers import Process, free_port, is_gone, until
from tests.specs import genealogical

WALKER = {"model": "walker", "horizon": 6, "observable": {"over": "mean"}, "thresholds": [0.5], "seed": 1}
SMALL = WALKER | {"method": genealogical(particles=12, replicas=1, selections=3, weights=["rank"])}


class Simulators:
    def __init__(self, folder):
        self.folder = Path(shutil.copytree(Path(__file__).with_name("simulators"), Path(folder) / "simulators"))
        self.scratch = Path(folder) / "scratch"
        self.settings = {"simulators_dir": self.folder, "scratch_dir": self.scratch}

    def mischief(self, script=""):
        """Shell that runs before each segment."""
        (draft := self.folder / "draft").write_text(script)
        draft.replace(self.folder / "mischief")

    def declare(self, line):
        with (self.folder / "walker.toml").open("a") as file:
            print(line, file=file)

    def noted(self, name):
        """The lines that mischief has added to a file in this folder."""
        return (self.folder / name).read_text().splitlines() if (self.folder / name).exists() else []

    def await_the_end_of(self, name):
        """Of the processes whose ids are noted."""

        def has_ended(pid):
            with contextlib.suppress(psutil.NoSuchProcess):
                return is_gone(psutil.Process(int(pid)))
            return True

        until(lambda: all(map(has_ended, self.noted(name))), 20)


def fingerprint(result):
    """All that a seed decides, without the folders' names."""
    lineages = result.lineages().lineages
    places = [[Path(folder).parts[-3:] for folder in lineage.segments] for lineage in lineages]
    return result.tail.points, result.cost.model_steps, [(each.outcome, each.weight) for each in lineages], places


class Slurm:
    """One node on loopback, with ports and a munge key of its own. It needs root."""

    PROGRAM = os.geteuid() == 0 and shutil.which("slurmctld") and shutil.which("munged")

    def __init__(self, folder, cpus=4):
        self.folder = folder = Path(folder)
        node = socket.gethostname().partition(".")[0]
        (folder / "spool").mkdir()
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        settings = {
            "ClusterName": "raretail",
            "SlurmctldHost": f"{node}(127.0.0.1)",
            "SlurmctldPort": free_port(),
            "SlurmdPort": free_port(),
            "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
            "SlurmUser": getpass.getuser(),
            "AuthInfo": f"socket={folder}/munge",
            "StateSaveLocation": folder,
            "SlurmdSpoolDir": folder / "spool",
            "SlurmctldPidFile": folder / "slurmctld.pid",
            "SlurmdPidFile": folder / "slurmd.pid",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
            "ReturnToService": 2,
            "NodeName": f"{node} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=1000000",
            "PartitionName": "all Nodes=ALL Default=YES State=UP",
        }
        (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        self.settings = {"SLURM_CONF": str(folder / "slurm.conf"), "executor": "slurm"}
        self.env = os.environ | {"SLURM_CONF": self.settings["SLURM_CONF"]}
        self.daemons = contextlib.ExitStack()

    def ask(self, *command):
        return subprocess.run(command, env=self.env, capture_output=True, text=True, timeout=30).stdout

    def running(self):
        return self.ask("squeue", "--noheader", "--format=%i", "--states=R").split()

    def __enter__(self):
        folder = self.folder
        files = [f"--key-file={folder}/key", f"--socket={folder}/munge", f"--pid-file={folder}/munge.pid"]
        munge = ["munged", "--foreground", "--force", f"--seed-file={folder}/seed", *files]
        with contextlib.ExitStack() as stack:
            stack.enter_context(Process(munge, folder / "munge.log"))
            until((folder / "munge").exists)
            for daemon in ("slurmctld", "slurmd"):
                stack.enter_context(Process([daemon, "-D"], folder / f"{daemon}.log", self.env))
            until(lambda: "idle" in self.ask("sinfo"), 40, 0.3)
            self.daemons = stack.pop_all()
        return self

    def __exit__(self, *_):
        with self.daemons:
            self.ask("scancel", "--partition=all")
            until(lambda: not self.ask("squeue", "--noheader"), 60, 0.3)
