"""Compare ``auto`` with exact sums on random counting models, for docs/validation.md.

python docs/scripts/counting_models.py [FIRST_SEED [COUNT]]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

import numpy as np
from brute_force.counting import ERRORS, compare

if __name__ == "__main__":
    first, count = map(int, [*sys.argv[1:], *["0", "520"][len(sys.argv) - 1 :]])
    pulls, compared = {}, 0
    for seed in range(first, first + count):
        found = compare(seed)
        compared += bool(found)
        for kind, values in found.items():
            pulls.setdefault(kind, []).extend(values)
            if np.any(np.abs(values) > ERRORS):
                print(f"model {seed}: {kind} off by {np.round(values, 1)} errors", flush=True)
    print(f"auto took toys for {compared} models.\n")
    print("| | Number | Beyond 1 error | 2 | 3 | 4 |\n" + "|---" * 6 + "|")
    for kind, values in pulls.items():
        beyond = (str(np.sum(np.abs(values) > errors)) for errors in (1, 2, 3, 4))
        print(f"| {kind} | {len(values)} | {' | '.join(beyond)} |")
