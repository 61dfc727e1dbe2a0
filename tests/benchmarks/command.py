"""Run one command as a user does, with nothing else imported, and print its peak memory as JSON.

python tests/benchmarks/command.py ARGUMENTS_AS_JSON
"""

import json
import sys
from pathlib import Path

from pyhf_eft.cli import main

if __name__ == "__main__":
    main(json.loads(sys.argv[1]), standalone_mode=False)
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps({"megabytes": int(peak) / 1024}))
