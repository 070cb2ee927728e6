"""The progress bar of every long loop."""

import sys

from tqdm import tqdm


def progress_bar(name: str, total: int, done: int, unit: str, shown: bool) -> tqdm:
    return tqdm(
        desc=f"{name:9}",
        total=total,
        initial=done,
        unit=unit,
        disable=not shown,
        smoothing=0,
        mininterval=0.5 if sys.stderr.isatty() else 15,  # a log file needs far fewer updates
        maxinterval=60,
        dynamic_ncols=True,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit}, {elapsed} gone, "
        "{remaining} left{postfix}",
    )
