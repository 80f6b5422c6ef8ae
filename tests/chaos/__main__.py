import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import tests.chaos
from tests.chaos.model import judge
from tests.chaos.run import SETUPS, chaos

parser = argparse.ArgumentParser(description=tests.chaos.__doc__)
parser.add_argument("--faults", type=int, default=56, help="for each set-up")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--setup", choices=SETUPS, action="append", help="by default, each in turn")
parser.add_argument("--check", type=Path, metavar="REPORT", help="only judge the report of an earlier run again")
parser.add_argument("--events", type=int, help="for the simulator, which `make chaos` runs first")
options = parser.parse_args()


def show(history):
    counts, violations = judge(history)
    print("\n".join(f"{name}: {value}" for name, value in counts.items()))
    print("\n".join([f"violations: {len(violations)}", *(f"  {line[:400]}" for line in violations[:20])]), flush=True)
    return bool(violations)


if options.check:
    sys.exit(show(list(map(json.loads, (options.check / "history.jsonl").read_text().splitlines()))))
failed = False
for setup in options.setup or SETUPS:
    folder = Path(tempfile.mkdtemp(prefix=f"pfdf-chaos-{setup}-{options.seed}-"))
    print(f"{setup}, seed {options.seed}", flush=True)
    if show(chaos(folder, setup, options.faults, options.seed, lambda line: print(line, flush=True))):
        failed = True
        print(f"The history, the logs and the stores are in {folder}. Judge it again with --check.")
    else:
        shutil.rmtree(folder)
sys.exit(failed)
