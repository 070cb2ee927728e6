"""A config key that is added after a release leaves that release's records as good as they were."""

import dataclasses
import hashlib
import json
import typing
from pathlib import Path

import optuna
import pytest
import released_inputs as released
import yaml
from pydantic import BaseModel, create_model
from support import sweep, train

from shearscore.training import added_keys, launch
from shearscore.training.config import Config
from shearscore.training.run import pipeline
from shearscore.training.run.inputs import flatten
from shearscore.training.sweep import driver
from shearscore.training.sweep.plan import SweepConfig
from shearscore.training.sweep.queue import TrialQueue

INTERFACE = json.loads((released.FORMAT_1 / "interface.json").read_text())
RELEASED = set(INTERFACE["config"]).union(*INTERFACE["config_options"].values(), ["sweep.space"])


def keys(schema, prefix=""):
    """Every dotted key, with those of sections that may be null."""
    if issubclass(schema, BaseModel):
        types = {name: field.annotation for name, field in schema.model_fields.items()}
    else:
        types = {field.name: field.type for field in dataclasses.fields(schema)}
    for name, annotation in types.items():
        sections = [each for each in (annotation, *typing.get_args(annotation)) if is_section(each)]
        yield from keys(sections[0], f"{prefix}{name}.") if sections else [prefix + name]


def is_section(annotation):
    return dataclasses.is_dataclass(annotation) or isinstance(annotation, type(BaseModel))


def undeclared(schema):
    """Keys that are neither released nor implied, by themselves or by a section that is null."""
    known = RELEASED | added_keys.IMPLIED.keys()
    sections = tuple(f"{key}." for key, value in added_keys.IMPLIED.items() if value is None)
    sections += tuple(f"{stage}." for stage in added_keys.LATER_STAGES)
    every = [*keys(schema), *keys(SweepConfig, "sweep.")]
    return [key for key in every if key not in known and not key.startswith(sections)]


def test_every_new_key_has_its_implied_value():
    assert undeclared(Config) == [], "add these to IMPLIED in training/added_keys.py"
    assert not RELEASED & added_keys.IMPLIED.keys()


def test_a_key_without_one_is_seen(monkeypatch):
    survey = dataclasses.make_dataclass("Survey", [("pixel_scale", float), ("gain", float, 1.0)])
    grown = create_model("Grown", __base__=Config, survey=survey | None, bands=int)
    assert set(undeclared(grown)) - set(undeclared(Config)) == {"survey.gain", "bands"}
    monkeypatch.setitem(added_keys.IMPLIED, "bands", 1)
    assert "bands" not in undeclared(grown)


@pytest.mark.slow
def test_released_options_give_each_new_key_its_implied_value():
    """Or a released command would change its result, and an old chosen.yaml its meaning."""
    for option in INTERFACE["config_options"]:
        now = released.config(option)
        assert added_keys.differences(now, now | added_keys.IMPLIED) == [], option


def test_a_config_is_completed_wherever_its_section_is_not_null(monkeypatch):
    implied = {"a.new": 1, "a.given": 1, "null.new": 1, "absent.deep.new": 1}
    monkeypatch.setattr(added_keys, "IMPLIED", implied)
    found = added_keys.completed({"a": {"given": 2}, "null": None})
    assert found == {"a": {"given": 2, "new": 1}, "null": None, "absent": {"deep": {"new": 1}}}


def test_null_is_not_the_implied_value(monkeypatch):
    monkeypatch.setattr(added_keys, "IMPLIED", {"limit": 5})
    assert added_keys.differences({}, added_keys.recorded({"limit": None})) == ["limit: 5 -> None"]


@pytest.fixture
def before_score_case(tmp_path, monkeypatch):
    """The release's files as they would be if ``score.case`` had been added since."""
    released.unpack(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(added_keys.IMPLIED, "score.case", 1)
    for path in Path().rglob("stage.json"):
        record = json.loads(path.read_text())
        record["settings"].pop("score.case", None)
        path.write_text(json.dumps(record))
    for path in Path().rglob("*.yaml"):
        path.write_text(path.read_text().replace("  case: 1\n", ""))
        assert "score.case" not in flatten(yaml.safe_load(path.read_text()))


@pytest.fixture
def folders(monkeypatch):
    """Of the runs that would have started."""
    found = []
    monkeypatch.setattr(pipeline, "train", lambda folder, runtime: found.append(folder))
    return found


def test_an_old_stage_serves_until_the_key_changes(before_score_case, folders):
    train("paper", *released.RUNS["paper"])
    train("paper", *released.RUNS["paper"], "score.case=2")
    same, changed = folders
    assert same.output("evaluate") and same.is_current()
    with pytest.raises(ValueError, match=r"other settings \(score.case: 1 -> 2\)"):
        changed.require("score")


def test_old_config_files_keep_their_meaning(before_score_case, folders):
    saved = ["--config-dir", "paper", "--config-name", "config", "hydra.run.dir=paper"]
    launch.train(saved)
    train("chosen", "--config-dir", "study", "experiment=chosen")
    assert [each.inputs.config.score.case for each in folders] == [1, 1]
    assert folders[0].output("evaluate")
    with pytest.raises(ValueError, match=r"newer than this config file; write \+ before it"):
        launch.train([*saved, "score.case=2"])


@pytest.mark.slow
def test_an_old_study_keeps_its_settings_and_its_group(before_score_case, monkeypatch):
    study = optuna.load_study(study_name="rdsm", storage="sqlite:///study/study.db")
    record = study.user_attrs["shearscore"]
    del record["settings"]["score.case"]
    study.set_user_attr("shearscore", record)
    plans = []
    monkeypatch.setattr(driver, "run", plans.append)
    sweep(Path("study"), *released.STUDY)
    (plan,) = plans
    assert len(TrialQueue(plan.store, "rdsm", plan.settings, plan.path).finished()) == 2
    digest = hashlib.sha256(json.dumps(record["settings"], sort_keys=True).encode()).hexdigest()
    assert plan.tracked(plan.inputs.config, "trial").logger.group == f"rdsm-{digest[:6]}"
