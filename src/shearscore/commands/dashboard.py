"""``shearscore dashboard``."""

from argparse import Namespace

from shearscore.training.run.dashboard import save


def run(given: Namespace) -> None:
    print(save(given.entity, given.project))
