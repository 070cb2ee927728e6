"""Every command's arguments. This imports nothing slow, so ``--help`` answers at once."""

from argparse import ArgumentParser

from shearscore.commands.arguments import catalogs, checks, images, simulations

HYDRA_COMMANDS = {
    "train": "simulate, train, calibrate and report; takes key=value overrides",
    "sweep": "search for the best score net with Optuna, and retrain it; takes the same",
}


def parser() -> ArgumentParser:
    main = ArgumentParser(
        prog="shearscore", description="Learned, analytically calibrated shear estimators."
    )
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
