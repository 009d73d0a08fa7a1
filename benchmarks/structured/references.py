"""Make the missing references, and show how exact each is and how the peer does against it.

A reference is NAME.npz, with draws or quantiles as {site: array[draw, element]}. NAME.json holds
the facts about it. Delete both after changing a model or its data.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.records import Record

from .harness import PROBLEMS, heading, in_new_process, parse, row
from .problem import Draws, Problem


def make(problem: Problem, posteriordb: Path | None) -> tuple[Draws, Record]:
    if problem.exact is not None:
        return problem.exact(problem.load()), {}
    from . import peer  # JAX is optional, and stays out of the processes that time `fit`

    return peer.long_run(problem, posteriordb)


def time_peer(problem: Problem, posteriordb: Path | None, reference: Draws, seed: int) -> Record:
    from . import peer

    return peer.timed(problem, posteriordb, reference, seed)


def load(name: str, options: argparse.Namespace) -> Draws:
    path = options.references / f"{name}.npz"
    if not path.is_file():
        print(f"Making {path}", file=sys.stderr)
        reference, facts = in_new_process(make, PROBLEMS[name], options.posteriordb)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".json").write_text(json.dumps(facts))
        np.savez(path, **reference)
    with np.load(path) as stored:
        return {site: stored[site].astype(float) for site in stored}


def facts_about(
    name: str, options: argparse.Namespace, reference: Draws, *, with_peer: bool
) -> Record:
    path = options.references / f"{name}.json"
    facts = json.loads(path.read_text()) if path.is_file() else {}
    if with_peer and "peer_seconds" not in facts:
        print(f"Timing NUTS for {path}", file=sys.stderr)
        facts |= in_new_process(time_peer, PROBLEMS[name], options.posteriordb, reference, 0)
        path.write_text(json.dumps(facts))
    return facts


COLUMNS = {
    "draws": ("draws", ","),
    "ess": ("least ESS", ",.0f"),
    "r_hat": ("largest R-hat", ".3f"),
    "divergences": ("divergences", ","),
    "peer_error": ("NUTS's error", ".3f"),
    "peer_seconds": ("compiled NUTS, s", ".2f"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peer", action="store_true", help="do not run the peer")
    options = parse(parser, list(PROBLEMS))
    heading("problem", *(title for title, _ in COLUMNS.values()))
    for name in options.names:
        facts = facts_about(name, options, load(name, options), with_peer=not options.no_peer)
        row(
            name,
            *(format(facts[k], spec) if k in facts else "" for k, (_, spec) in COLUMNS.items()),
        )


if __name__ == "__main__":
    main()
