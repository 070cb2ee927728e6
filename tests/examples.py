"""Run the examples of a page of the docs, in the current folder."""

import re
import shlex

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
