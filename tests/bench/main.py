"""Runs the benchmarks. Start it with tests/bench/run."""

import sys

import accuracy
import coordination
import labels
import review
import speed
import updates

PARTS = [speed.peer, speed.threads, speed.sweep, speed.processes, speed.hubs, speed.loading, speed.checkpoints]
PARTS += [
    speed.growth,
    speed.tenfold,
    labels.many_labels,
    updates.update,
    updates.follow,
    updates.drift,
    accuracy.gold,
    review.reviewed,
    review.rivals,
    accuracy.choices,
    accuracy.movies,
    coordination.planted_rings,
    coordination.attacks,
]
BY_NAME = {part.__name__: part for part in [*PARTS, speed.largest, speed.encryption]}

if unknown := set(sys.argv[1:]) - set(BY_NAME):
    sys.exit(f"no such part: {' '.join(unknown)}; there are {' '.join(BY_NAME)}")
for name in sys.argv[1:] or [part.__name__ for part in PARTS]:
    print(f"== {name}")
    BY_NAME[name]()
