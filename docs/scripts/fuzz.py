"""Give damaged inputs to our parsers for a while, for docs/validation.md.

    python docs/scripts/fuzz.py SECONDS_FOR_EACH [FIRST_SEED [PARSER...]]

It prints each place from which another error than an InputError came, with the first seed that led
there, and exits with 1 if there was any.
"""

import itertools
import sys
import tempfile
import time
import traceback
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from properties.fuzzing import PARSERS, is_read


def faults_of(parser, seconds, first, folder):
    end, accepted, slowest, places = time.monotonic() + seconds, 0, 0.0, set()
    for seed in itertools.count(first):
        start = time.monotonic()
        if start > end:
            break
        try:
            accepted += is_read(parser, seed, folder)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "pyhf_eft" in frame.filename] or frames
            place = f"{type(error).__name__} at {Path(last[-1].filename).name}:{last[-1].lineno}"
            if place not in places:
                print(f"{parser}, seed {seed}: {place}: {str(error)[:100]}", flush=True)
            places.add(place)
        slowest = max(slowest, time.monotonic() - start)
    print(f"{parser}: {seed - first} inputs, {accepted} accepted, the slowest in {slowest:.1f} s")
    return len(places)


if __name__ == "__main__":
    seconds, first = float(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    with tempfile.TemporaryDirectory() as folder:
        faults = [faults_of(parser, seconds, first, folder) for parser in sys.argv[3:] or PARSERS]
    sys.exit(any(faults))
