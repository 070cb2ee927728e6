"""Install shearscore into .venv if it is not there yet, and run a command with it.

    python3 bootstrap.py train [OVERRIDE ...]    run train.py
    python3 bootstrap.py sweep [OVERRIDE ...]    run sweep.py
    python3 bootstrap.py test [PYTEST_ARG ...]   add the test tools, and run the quick tests
    python3 bootstrap.py                         only install

This needs Python 3.11 or 3.12 with pip, and nothing else.
"""

import hashlib
import importlib.util
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
TORCH = "torch==2.13.0"
ESCNN = "escnn==1.0.11"

COMMANDS = {
    "train": [str(ROOT / "train.py")],
    "sweep": [str(ROOT / "sweep.py")],
    "test": ["-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"],
}


def install(extra: str) -> None:
    """Install the package with one extra, unless this recipe has already done so here."""
    recipe = (ROOT / "pyproject.toml").read_bytes() + Path(__file__).read_bytes() + bytes(ROOT)
    digest = hashlib.sha256(recipe).hexdigest()
    # The dev extra holds the train extra, so its receipt serves for both.
    receipt, dev_receipt = (VENV / f"shearscore-{name}.sha256" for name in (extra, "dev"))
    held = [path.read_text() for path in (receipt, dev_receipt) if path.exists()]
    if PYTHON.exists() and digest in held:
        return
    if sys.version_info[:2] not in ((3, 11), (3, 12)):
        sys.exit(
            f"error: this is Python {sys.version.split()[0]}, and escnn's dependencies need "
            "3.11 or 3.12; run this script with one of those"
        )
    print(f"Installing shearscore[{extra}] into {VENV}. This takes a few minutes.", file=sys.stderr)
    # Debian's Python leaves ensurepip out, so there the outer pip does the installing.
    own_pip = importlib.util.find_spec("ensurepip") is not None
    venv.create(VENV, with_pip=own_pip, symlinks=True)
    pip = [PYTHON, "-m", "pip"] if own_pip else [sys.executable, "-m", "pip", "--python", PYTHON]
    # escnn goes in without its dependencies: docs/installing.md says why.
    for packages in ([TORCH, "--editable", f".[{extra}]"], ["--no-deps", ESCNN]):
        command = [*map(str, pip), "install", "--no-warn-conflicts", *packages]
        if subprocess.run(command, cwd=ROOT, stdout=sys.stderr).returncode:
            sys.exit("error: pip failed, for the reason above; fix that and run this again")
    receipt.write_text(digest)


def main() -> None:
    command, *arguments = sys.argv[1:] or [""]
    if command and command not in COMMANDS:
        print(__doc__)
        sys.exit(0 if command in ("-h", "--help") else f"error: {command!r} is not a command")
    install("dev" if command == "test" else "train")
    if command == "test":
        os.chdir(ROOT)
    if command:
        os.execv(PYTHON, [str(PYTHON), *COMMANDS[command], *arguments])


if __name__ == "__main__":
    main()
