"""What the examples share. With --quick they do less work, as in the tests."""

import sys
from pathlib import Path

QUICK = "--quick" in sys.argv


def effort(full, quick):
    return quick if QUICK else full


def save(figure, name):
    path = Path("figures", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=effort(110, 40))
    print(f"Wrote {path}")
