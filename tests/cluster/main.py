"""Runs the cluster tests. Start it with tests/cluster/run."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import campaign
import faults
import launchers
from hosts import Hosts
from job import Job, write_data

PARTS = ["campaign", "faults", "ssh", "mpi", "slurm"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=lambda path: Path(path).resolve())
    parser.add_argument("--points", type=int, default=16, help="how many points of the campaign")
    parser.add_argument("--first", type=int, default=0, help="the number of the first")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    passed = 0

    def run(test, job, *arguments):
        nonlocal passed
        started = time.monotonic()
        result = test(job, *arguments)
        print(f"ok {test.__name__} {job.kind} {dict(result or {}) or ''} ({time.monotonic() - started:.0f} s)")
        passed += 1

    with tempfile.TemporaryDirectory() as folder, Hosts(folder) as hosts:
        os.chdir(folder)
        write_data(Path("small"), 6000)
        write_data(Path("data"), 30_000)
        for kind in campaign.KINDS * ("campaign" in options.only):
            points = range(options.first, options.first + options.points)
            run(campaign.campaign, Job(hosts, options.binary, kind, "small", 10), points)
        hosts.write_names()
        ssh = hosts.start_sshd()
        if "slurm" in options.only:
            hosts.start_slurm()
        for index, method in enumerate(["c-visit", "s-visit"]):
            job = Job(hosts, options.binary, method, "data", 100)
            if "faults" in options.only:
                for fault in (faults.frozen_rank, faults.cut_link, faults.full_disk, faults.truncated_checkpoint):
                    run(fault, job)
                run(faults.strangers, job)
            if "ssh" in options.only and index == 0:
                run(launchers.over_ssh, job, ssh)
            if "mpi" in options.only and index == 0:
                run(launchers.under_mpi, job, ssh)
                run(launchers.stopped_under_mpi, job)
            if "slurm" in options.only and index == 0:
                run(launchers.under_slurm, job)
                run(launchers.other_slurm_jobs, job)
    print(f"{passed} passed, 0 failed")


if __name__ == "__main__":
    main()
