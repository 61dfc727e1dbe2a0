"""Compare every analysis with brute force on small random models, for docs/validation.md.

    python docs/scripts/random_models.py [FIRST_SEED [COUNT]]

It prints each disagreement and then a summary, and exits with 1 if there was any disagreement.
"""

import collections
import sys
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from brute_force.comparison import CHECKS, disagreements, of_seed

import pyhf_eft


def compare(seed):
    """The disagreements of one model, and the categories that it counts toward."""
    comparison, found = of_seed(seed), []
    for check in CHECKS:
        try:
            found += disagreements(comparison, [check])
        except pyhf_eft.EFTError as error:
            found.append(f"{check}: {type(error).__name__}: {error}")
    model = comparison.model
    categories = ["Poisson" if model.errors is None else "Gaussian"]
    if found:
        return found, [*categories, "with a disagreement"]
    categories += ["with several pieces"] * (len(comparison.interval.intervals) > 1)
    categories += ["complete"] * comparison.interval.complete
    categories += [f"whose {name} is wrong and warns" for name in set(comparison.excused)]
    return found, categories


def main(first=0, count=2000):
    totals = collections.Counter()
    for seed in range(first, first + count):
        start = time.perf_counter()
        found, categories = compare(seed)
        totals.update(["in all", *categories])
        print(f"{seed}: {time.perf_counter() - start:.1f} s, {categories}", file=sys.stderr)
        for text in found:
            print(f"Seed {seed}, {text}", flush=True)
    for category, models in totals.most_common():
        print(f"{models} models {category}")
    return int(totals["with a disagreement"] > 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyhf_eft.EFTWarning)
    sys.exit(main(*map(int, sys.argv[1:])))
