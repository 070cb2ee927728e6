"""The docs' examples work, and the docs cover the config."""

import re

import numpy as np
import yaml
from support import ROOT

from shearscore.training.inputs import flatten

DOCS = {path.name: path.read_text() for path in ROOT.glob("docs/*.md")}


def test_the_measuring_example():
    (code,) = re.findall(r"```python\n(.*?)```", DOCS["measuring.md"], re.DOTALL)
    names = {}
    exec(code, names)
    np.testing.assert_allclose(names["shear"].g, [0.02, 0], atol=5e-5)


def test_every_config_key_is_documented():
    keys = set()
    for name in ("train", "survey/lsst_y10", "model/compact", "sweep/quick"):
        values = yaml.safe_load((ROOT / f"conf/{name}.yaml").read_text())
        keys |= flatten({k: v for k, v in values.items() if k not in ("defaults", "hydra")}).keys()
    text = "".join(DOCS.values())
    names = {key.split(".")[-1] for key in keys if not key.startswith("space.")}
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
