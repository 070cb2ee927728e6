"""Config keys that were added after the first release, and what older records imply for them.

A record that lacks such a key was made as if the key had its implied value. So a config that lacks
it is given that value, and a stage or a study leaves the key out of its record while it has that
value. The record, and the W&B group that is named after it, are then what they were before.
"""

import copy
from typing import Any

IMPLIED: dict[str, Any] = {
    "model.max_snr": None,
    "model.preparation.tapered": False,
    "model.ceiling": 2.0,
    "model.cubic": None,
    "model.gate.snr_low": 4.0,
    "model.gate.snr_high": 14.0,
    "model.gate.sharpness_low": 0.03,
    "model.gate.sharpness_high": 0.75,
    "model.gate.fragility": 3.0,
    "survey.psf.obscuration": 0.0,
    "survey.psf.jitter": 0.0,
}
"""By dotted key, the value that gives the behaviour from before the key, as JSON would hold it.

It must also be the key's value in ``conf/``, under every option that was there before the key.
"""

LATER_STAGES = ("sample", "sums", "sky")
"""No older recipe has these, so no older record depends on their sections, which a config may lack.
Once one is released, its new keys go in ``IMPLIED`` like any other."""


def completed(config: dict[str, Any]) -> dict[str, Any]:
    """A nested config, such as an old ``config.yaml``, with the added keys that it lacks."""
    config = copy.deepcopy(config)
    for key, value in IMPLIED.items():
        *sections, name = key.split(".")
        section: Any = config
        for each in sections:
            section = section.setdefault(each, {}) if isinstance(section, dict) else None
        if isinstance(section, dict):  # a section that is null has no keys
            section.setdefault(name, value)
    return config


def recorded(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings by dotted key, without those that a record implies by its silence."""
    return {
        key: value for key, value in settings.items() if key not in IMPLIED or value != IMPLIED[key]
    }


def differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """How the settings ``now`` differ from those in a record, in words."""
    then, now = IMPLIED | then, IMPLIED | now
    changed = [key for key in now | then if then.get(key) != now.get(key)]
    return [f"{key}: {then.get(key)} -> {now.get(key)}" for key in changed]
