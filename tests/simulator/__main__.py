import argparse
import sys

import tests.simulator
from tests.simulator.world import simulate

parser = argparse.ArgumentParser(description=tests.simulator.__doc__)
parser.add_argument("--events", type=int, default=1_000_000, help="run one seed after another until this many are done")
parser.add_argument("--seed", type=int, default=1, help="the first seed")
options, _ = parser.parse_known_args()  # `make chaos` gives the same arguments to the run on real servers.

summary = simulate(options.seed, options.events)
print(f"simulator, seeds {options.seed} to {summary.last_seed}")
for name, count in sorted(summary.counts.items()):
    print(f"{name}: {count}")
print(f"violations: {len(summary.violations)}", *summary.violations[:20], sep="\n  ")
sys.exit(bool(summary.violations))
