"""Runs the benchmarks. Start it with tests/bench/run."""

import argparse
import os

import accuracy
import coordination
import flags
import labels
import remote
import review
import rivals
import scaling
import speed
import updates
from runs import WORK

SIMULATED = [speed.peer, speed.formats, speed.growth, speed.sweep, speed.hubs, speed.loading, speed.tenfold]
SIMULATED += [scaling.threads, scaling.critical_path, scaling.processes, scaling.shares, scaling.checkpoints]
SIMULATED += [scaling.neighbours, labels.many_labels, updates.update, updates.follow, updates.drift]
SIMULATED += [remote.bucket, accuracy.social, flags.large_rings]
PUBLIC = [accuracy.public, accuracy.choices, accuracy.movies, review.reviewed, rivals.rivals, rivals.votes]
PUBLIC += [accuracy.typos, coordination.planted_rings, coordination.attacks, coordination.known_fakes]
PUBLIC += [flags.steady_flags, flags.nightly_flags, flags.isolated_blocs]
BY_NAME = {
    part.__name__: part for part in [*SIMULATED, *PUBLIC, speed.largest, speed.encryption, speed.frames, speed.earlier]
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", help="the folder of public data sets that docs/results.md describes")
parser.add_argument("parts", nargs="*", help=f"by default all but the last four of: {' '.join(BY_NAME)}")
options = parser.parse_args()
if unknown := set(options.parts) - set(BY_NAME):
    parser.error(f"no such part: {' '.join(unknown)}; there are {' '.join(BY_NAME)}")
if options.data:
    os.environ["CORROBORATE_DATA"] = options.data
WORK.mkdir(parents=True, exist_ok=True)
for part in [BY_NAME[name] for name in options.parts] or SIMULATED + PUBLIC * bool(options.data):
    print(f"== {part.__name__}")
    part()
