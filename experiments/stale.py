"""List the studies whose recorded figures are out of date, and the pages that show them.

The exit status is 1 if there is any.
"""

import argparse
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import provenance
from recorded import FOLDER


def changes(path: Path) -> list[str]:
    """What has changed since a result file was written."""
    then = json.loads(path.read_text(encoding="utf-8")).get(provenance.KEY, {})
    now = provenance.of(path.stem)
    found = ["its code"] * (then.get("code") != now["code"])
    found += [n for n, sha in then.get("estimators", {}).items() if now["estimators"].get(n) != sha]
    if found and (commit := then.get("commit")):
        behind = provenance.git("rev-list", "--count", f"{commit.removesuffix('-dirty')}..HEAD")
        found[-1] += f", since {commit}" + (f" ({behind} commits ago)" if behind else "")
    return found


def pages_of(study: str) -> list[str]:
    modules = sorted((provenance.ROOT / "experiments/pages").glob("*.py"))
    reads = re.compile(rf'(read|conditions)\("{study}"\)')
    names = [each.stem for each in modules if reads.search(each.read_text(encoding="utf-8"))]
    return ["README.md" if n == "readme" else f"docs/{n.replace('_', '-')}.md" for n in names]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=FOLDER, help="of result files")
    if not (paths := sorted(parser.parse_args(arguments).folder.glob("*.json"))):
        parser.error("the folder has no result files; give one that a study wrote to")
    stale = {path.stem: found for path in paths if (found := changes(path))}
    for study, found in stale.items():
        pages = ", ".join(pages_of(study)) or "no table"
        print(f"{study}: changed are {' and '.join(found)}. It is shown in {pages}")
    print(f"{len(stale)} of {len(paths)} studies are out of date")
    return int(bool(stale))


if __name__ == "__main__":
    sys.exit(main())
