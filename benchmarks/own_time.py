"""One timing for `cost.own_time`. It also runs on the earlier release, so it uses only public names."""

import json
import sys

from benchmarks.common import peak_gigabytes, timed
from benchmarks.problems import problem


def time_one(name):
    """Print the time that is not the simulator's. A first, short call fills the caches of compiled code."""
    known = problem(name)
    known.calibrate(0, 60)
    result, seconds = timed(known.calibrate, 0, 1000)
    row = {"seconds": seconds - float(result.runs["seconds"].sum()), "GB": peak_gigabytes()}
    print(json.dumps(row | {"runs": result.runs.sizes["run"], "trusted": result.check.trusted}))


if __name__ == "__main__":
    time_one(sys.argv[1])
