"""List the problems of each set."""

from . import SETS

for title, each in SETS.items():
    print(f"{title}:", *each.problems, sep="\n  ")
