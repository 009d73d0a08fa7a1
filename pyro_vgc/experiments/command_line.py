"""The options that the scripts for the paper's synthetic experiments share."""

import argparse
from pathlib import Path

import torch


def parse(description: str | None, figure: str) -> argparse.Namespace:
    """`quick`, `plain`, `seed` and `output`; the `dtype` to use; and `recipe`, for `train`."""
    parser = argparse.ArgumentParser(description=description)
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
    modes.add_argument(
        "--plain", action="store_true", help="one particle, 3,000 steps, rate 0.02, float32"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path(figure), help="the figure's file")
    options = parser.parse_args()
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.dtype = torch.float32 if options.plain else torch.float64
    batched = {"steps": 30 if options.quick else 1500, "particles": 256, "lr": 0.1}
    options.recipe = {} if options.plain else batched
    return options
