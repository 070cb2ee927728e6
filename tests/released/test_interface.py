"""A program written against a release keeps working: nothing is removed, moved or newly needed."""

import json

import pytest
import released_inputs as released

INTERFACE, _ = INTERFACES = [
    json.loads((each / "interface.json").read_text())
    for each in (released.FORMAT_1, released.WITH_SURVEYS)
]
each_release = pytest.mark.parametrize("interface", INTERFACES, ids=["first", "with surveys"])


@each_release
def test_calls_keep_their_arguments(interface):
    now = released.calls()
    for name, arguments in interface["calls"].items():
        positional = [each[0] for each in arguments if each[1] != "KEYWORD_ONLY"]
        assert [each[0] for each in now[name]][: len(positional)] == positional, name
        current = {argument: (kind, default) for argument, kind, default in now[name]}
        for argument, kind, default in arguments:
            new_kind, new_default = current.pop(argument)
            assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
            assert default in (None, new_default), (name, argument)
        assert all(default is not None for _, default in current.values()), name


@each_release
def test_a_shear_keeps_its_fields(interface):
    fields = interface["shear_fields"]
    assert released.shear_fields()[: len(fields)] == fields


@pytest.mark.parametrize(
    ("interface", "command"), [(each, name) for each in INTERFACES for name in each["commands"]]
)
def test_commands_keep_their_flags(interface, command):
    now = released.commands()[command]
    for flag, then in interface["commands"][command].items():
        current = now.pop(flag)
        assert (current["nargs"], current["default"]) == (then["nargs"], then["default"]), flag
        assert current["required"] <= then["required"], flag
        assert set(then["choices"] or ()) <= set(current["choices"] or then["choices"] or ()), flag
    assert not [flag for flag, new in now.items() if new["required"]]


@pytest.mark.slow
def test_configs_keep_their_keys_and_values():
    pytest.importorskip("hydra")
    assert released.config().items() >= INTERFACE["config"].items()
    for option, changes in INTERFACE["config_options"].items():
        now = released.config(option)
        assert {key: now[key] for key in changes} == changes, option
