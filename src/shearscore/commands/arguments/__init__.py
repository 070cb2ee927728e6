"""Every command's arguments. This imports nothing slow, so ``--help`` answers at once."""

from argparse import Action, ArgumentParser

import shearscore
from shearscore.commands.arguments import catalogs, checks, images, simulations

HYDRA_COMMANDS = {
    "train": "simulate, train, calibrate and report; takes key=value overrides",
    "sweep": "search for the best score net with Optuna, and retrain it; takes the same",
}


class _Version(Action):
    """argparse's own would look the version up for every command."""

    def __call__(self, parser: ArgumentParser, *given: object, **more: object) -> None:
        print(f"shearscore {shearscore.__version__}")
        parser.exit()


def parser() -> ArgumentParser:
    main = ArgumentParser(
        prog="shearscore", description="Learned, analytically calibrated shear estimators."
    )
    main.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = main.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in (
        *images.COMMANDS,
        *catalogs.COMMANDS,
        *checks.COMMANDS,
        *simulations.COMMANDS,
        *((name, summary, None) for name, summary in HYDRA_COMMANDS.items()),
        ("dashboard", "save the dashboard to your W&B project", _dashboard),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if add_arguments:
            add_arguments(command)
    return main


def _dashboard(command: ArgumentParser) -> None:
    command.add_argument("--entity", required=True, help="your W&B user or team")
    command.add_argument("--project", default="shearscore", help="default: %(default)s")
