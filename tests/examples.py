"""Run the examples of a page of the docs, in the current folder."""

import os
import re
import shlex
import subprocess

from support import ROOT

from shearscore.cli import main


def run_examples(page):
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^shearscore (.*)", code, re.MULTILINE) * (language == "sh"):
            main(shlex.split(line, comments=True))
    return names


def run_session(page, monkeypatch, *overrides):
    """Every line of a page's shell examples, with these overrides for training."""
    for code in re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        for line in code.splitlines():
            program, *arguments = shlex.split(line)
            if program == "shearscore":
                main(arguments)
            elif program == "python":
                main([arguments[0].removesuffix(".py"), *arguments[1:], *overrides])
            elif program == "export":
                for name, value in (each.split("=") for each in arguments):
                    monkeypatch.setenv(name, value)
                monkeypatch.syspath_prepend(os.environ["PYTHONPATH"])
            else:
                subprocess.run(line, shell=True, check=True)
