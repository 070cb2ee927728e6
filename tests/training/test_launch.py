import hydra
import pytest
from omegaconf import OmegaConf
from support import run_script, train

from shearscore.simulate.survey import Survey
from shearscore.training.config import Config, parse
from shearscore.training.launch import config_folder
from shearscore.training.sweep.plan import SweepConfig

OPTIONS = [f"{path.parent.name}={path.stem}" for path in sorted(config_folder().glob("*/*.yaml"))]
NEEDS = {
    "experiment=sky": ["sky.images=images.csv"],
    "population=cosmos": ["population.path=catalog.fits"],
    "population=hst": ["population.path=catalog.fits"],
    "model=encoder": ["experiment=score"],
    "model=adaptive": ["experiment=field"],
}


def compose(*overrides):
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        values = OmegaConf.to_container(hydra.compose("train", overrides), resolve=True)
    sweep = parse(SweepConfig, values.pop("sweep"))
    return parse(Config, values), sweep


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_is_a_valid_config(option):
    group, choice = option.split("=")
    is_default = f"{group}: {choice}\n" in (config_folder() / "train.yaml").read_text()
    assert (compose(option, *NEEDS.get(option, ())) == compose()) == is_default


def test_the_default_survey_is_the_library_default():
    assert compose()[0].survey == Survey()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("cnn_fpfs.epoch=3", "cnn_fpfs.epoch is not a setting"),
        ("+survey.seeing=3", "survey.seeing is not a setting"),
        ("~seed", "seed is not set"),
        ("population=kids", "population is 'kids'; choose one of catsim, cosmos, hst, synthetic"),
        ("seed", "cannot read the override 'seed'"),
        ("seed=[1", "cannot read the override"),
        ("seed=${nothing}", "nothing"),
        ("seed=-1", "seed is -1; it should be greater than or equal to 0"),
        ("score.sigma=abc", "score.sigma is 'abc'"),
        ("score.sigma=nan", "score.sigma is nan"),
        ("score.spin0=flux", "'none', 'intrinsic' or 'measured'"),
        ("stages=[scor]", "stages is 'scor'"),
        ("survey.pixel_scale=0", "survey: pixel_scale .* is 0"),
        ("survey.pixel_scale=0.6", "too coarse"),
        ("survey.psf.fwhm=3", "survey.psf: the PSF is too wide"),
        ("survey.psf.profile=image", "path is not set"),
        ("calibration.eps=0.001", "give at least 0.01"),
        ("model.preparation.view_size=18", "multiple of 4"),
        ("score.noise_on=e1 score.architecture.shared_weight=false", "separate weight"),
        ("population=cosmos", "add population.path=FILE"),
        ("population.path=a.fits", "add population=cosmos"),
        ("population=cosmos population.path=absent.fits", "absent.fits does not exist"),
        ("population.test_fraction=0.95", "nothing to train on"),
        ("sweep.n_trials=3", "give it to sweep.py"),
        ("--multirun trainer=ddp_cpu hydra.sweep.dir={tmp}/many", "each DDP run by itself"),
        ("reuse=absent", "holds no stages"),
        ("trainer.accelerator=gpu trainer.devices=16", "GPUs"),
    ],
)
def test_bad_input_fails_in_one_line_before_any_work(tmp_path, overrides, message):
    with pytest.raises(ValueError, match=message) as error:
        train(tmp_path / "run", *overrides.replace("{tmp}", str(tmp_path)).split())
    assert "\n" not in str(error.value)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("override", ["epochs=3", "population=cosmos", "seed=1,2"])
def test_the_script_prints_no_traceback(tmp_path, override):
    done = run_script("train.py", override, check=False, cwd=tmp_path)
    assert done.returncode == 1 and done.stdout == ""
    assert done.stderr.startswith("error: ") and done.stderr.count("\n") == 1
