"""Compare every analysis with brute force on small random models, for docs/validation.md.

    python docs/scripts/random_models.py [--default] [FIRST_SEED [COUNT]]

It checks the results by Wilks, or with --default those of the default method, which is far slower.
It prints each disagreement and then a summary, and exits with 1 if there was any disagreement.
"""

import collections
import sys
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from brute_force.by_default import DEFAULT_CHECKS, ByDefault
from brute_force.comparison import CHECKS, disagreements
from brute_force.models import random_model

import pyhf_eft


def compare(seed, checks):
    """The disagreements of one model, and the categories that it counts toward."""
    comparison, found = ByDefault(random_model(seed)), []
    for check in checks:
        try:
            found += disagreements(comparison, [check])
        except pyhf_eft.EFTError as error:
            found.append(f"{check}: {type(error).__name__}: {error}")
    model = comparison.model
    categories = ["Poisson" if model.errors is None else "Gaussian"]
    if found:
        return found, [*categories, "with a disagreement"]
    result = comparison.interval if checks == CHECKS else comparison.default_set
    categories += ["with several pieces"] * (len(result.intervals) > 1)
    categories += ["complete"] * result.complete + [f"by {result.method_used}"]
    categories += ["whose region is open"] * comparison.has_open_region
    return found, categories


def main(checks, first=0, count=2000):
    totals = collections.Counter()
    for seed in range(first, first + count):
        start = time.perf_counter()
        found, categories = compare(seed, checks)
        totals.update(["in all", *categories])
        print(f"{seed}: {time.perf_counter() - start:.1f} s, {categories}", file=sys.stderr)
        for text in found:
            print(f"Seed {seed}, {text}", flush=True)
    for category, models in totals.most_common():
        print(f"{models} models {category}")
    return int(totals["with a disagreement"] > 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyhf_eft.EFTWarning)
    numbers = [int(word) for word in sys.argv[1:] if word != "--default"]
    sys.exit(main(DEFAULT_CHECKS if "--default" in sys.argv else CHECKS, *numbers))
