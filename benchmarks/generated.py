"""Functions composed at random, against PyMC on real arrays at every subset.

Usage: generated.py [FIRST [COUNT]]
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

from common import table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import grammar


def outcome(seed):
    try:
        ran = grammar.compare(seed)
    except AssertionError as error:
        print(error, file=sys.stderr, flush=True)
        return "differs from PyMC"
    if ran == "refused":
        return "raises at every site, as on real arrays"
    return "agrees, by several models" if "rebuilt" in ran else "agrees, by one model"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = (*map(int, sys.argv[1:]), *(0, 2000)[len(sys.argv) - 1 :])
    counts = Counter(map(outcome, range(first, first + count)))
    table(["Outcome", "Functions"], [[name, f"{n:,}"] for name, n in counts.most_common()])
