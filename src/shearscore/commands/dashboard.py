"""``shearscore dashboard``."""

from argparse import Namespace

from shearscore.training.dashboard import save


def run(given: Namespace) -> None:
    print(save(given.entity, given.project))
