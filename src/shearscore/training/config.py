"""The typed config of a run. Defaults live in ``conf/``; types and ranges live here.

A new key also needs a line in ``added_keys.py``.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.detect.gate import Gate
from shearscore.errors import InputError
from shearscore.estimators.cnn import Architecture
from shearscore.estimators.encoder import EncoderArchitecture
from shearscore.estimators.folds import MAX_FOLDS
from shearscore.estimators.score import Spin0
from shearscore.estimators.score_net import ScoreArchitecture
from shearscore.noise.correction import NoiseCorrection
from shearscore.simulate.batches import Renderer
from shearscore.simulate.placement import Blending
from shearscore.simulate.survey import Survey

StageName = Literal[
    "cnn_fpfs",
    "catalog",
    "score",
    "cnn_rdsm",
    "direct",
    "sample",
    "sums",
    "peaks",
    "sky",
    "evaluate",
]
Recipe = Literal["paper", "direct", "field", "stamp", "sky"]
RECIPES: dict[Recipe, tuple[StageName, ...]] = {
    "paper": ("cnn_fpfs", "catalog", "score", "cnn_rdsm", "evaluate"),
    "direct": ("direct", "evaluate"),
    "field": ("sample", "sums", "evaluate"),
    "stamp": ("sample", "sums", "evaluate"),
    "sky": ("peaks", "sky", "evaluate"),
}
"""Each stage builds on those before it."""
NAMED_NETWORKS = ("d4cnn", "encoder", "adaptive")
"""These take their arguments from the other keys of ``model``."""

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
SampleSize = Annotated[int, Field(ge=2)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


T = TypeVar("T", bound=Section)


class PopulationConfig(Section):
    name: Literal["synthetic", "cosmos", "catsim", "hst"]
    path: Path | None
    size: Annotated[int, Field(ge=1, le=10**7)] | None
    magnitude_limit: Annotated[float, Field(ge=18, le=30)]
    validation_fraction: Fraction
    test_fraction: Fraction
    seed: Seed

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.name != "synthetic" and self.path is None:
            raise InputError(f"{self.name} needs its catalogue; add population.path=FILE")
        if self.name == "synthetic" and self.path is not None:
            raise InputError(
                f"path is {self.path}, but the synthetic population reads no file; add "
                "population=cosmos or population=catsim"
            )
        if (self.name == "synthetic") == (self.size is None):
            raise InputError(f"size is {self.size}; set it for the synthetic population only")
        if (held_out := self.validation_fraction + self.test_fraction) >= 1:
            raise InputError(
                f"validation_fraction and test_fraction add up to {held_out:g}, which leaves "
                "nothing to train on; lower one of them"
            )
        return self


class ModelConfig(Section):
    network: str | dict[str, Any]  # one of ``NAMED_NETWORKS``, or a ``_target_`` and its arguments
    architecture: Architecture
    encoder: EncoderArchitecture
    max_snr: Annotated[float, Field(ge=10, le=1e4)] | None
    ceiling: PositiveFloat | None
    cubic: float | None
    gate: Gate
    preparation: Preparation

    @property
    def name(self) -> str:
        """The network's, in results."""
        if isinstance(self.network, str):
            return self.network
        return self.network["_target_"].rpartition(".")[2].lower()

    @field_validator("network", mode="before")
    @classmethod
    def _is_named_or_a_target(cls, value: Any) -> Any:
        is_target = isinstance(value, dict) and isinstance(value.get("_target_"), str)
        if not is_target and value not in NAMED_NETWORKS:
            raise InputError(
                f"it is {value!r}; choose one of {', '.join(NAMED_NETWORKS)}, or give your own as "
                "{_target_: module.Class} with its arguments"
            )
        return value

    @model_validator(mode="after")
    def _view_fits(self) -> Self:
        if not isinstance(self.network, str):
            return self
        if self.network == "d4cnn":
            self.architecture.check_view(self.preparation)
        if (self.network == "adaptive") != (self.max_snr is not None):
            raise InputError(f"max_snr is {self.max_snr}; set it for the adaptive encoder alone")
        if self.network == "d4cnn" and self.preparation.tapered:
            raise InputError("a tapered preparation has no view for a CNN; set tapered to false")
        return self


class FitConfig(Section):
    epochs: PositiveInt
    batch_size: PositiveInt
    learning_rate: PositiveFloat
    weight_decay: NonNegativeFloat
    schedule: Literal["one_cycle", "constant"]


class CNNConfig(FitConfig):
    n_galaxies: PositiveInt
    noise_copies: PositiveInt
    accumulate: PositiveInt


class RetrainConfig(CNNConfig):
    warm_start: bool


class DirectConfig(CNNConfig):
    max_bias: PositiveFloat
    stiffness: NonNegativeFloat
    jitter: Annotated[float, Field(ge=0, le=5)]
    far_offset: Annotated[float, Field(gt=0, le=10)] | None
    range: Range | None
    neighbours: Blending
    start_from: Path | None


class SampleConfig(Section):
    n_images: PositiveInt
    n_mosaics: PositiveInt
    n_validation: PositiveInt
    side: Annotated[int, Field(ge=160, le=2048)]
    noise_copies: PositiveInt
    jitter: Annotated[float, Field(ge=0, le=5)]
    range: Range | None
    pixel_scales: tuple[PositiveFloat, PositiveFloat] | None


class SumsConfig(FitConfig):
    scenes: Annotated[float, Field(gt=0, le=1)]
    max_bias: PositiveFloat
    stiffness: NonNegativeFloat
    strange_stiffness: NonNegativeFloat
    smoothness: NonNegativeFloat
    start_from: Path | None


class SkyConfig(FitConfig):
    images: Path | None
    start_from: Path
    folds: Annotated[int, Field(ge=2, le=MAX_FOLDS)]
    held_out: Annotated[float, Field(gt=0, le=0.5)]
    draws: PositiveInt
    extrapolate: bool
    noise_from_sky: bool
    despite_doubts: bool
    smoothness: NonNegativeFloat


class CatalogConfig(Section):
    n_galaxies: SampleSize
    n_validation: SampleSize


class ScoreConfig(FitConfig):
    architecture: ScoreArchitecture
    sigma: PositiveFloat
    noise_on: Literal["e1", "both"]
    spin0: Spin0
    case: Literal[1, 2]
    project_target: bool
    warmup_fraction: Annotated[float, Field(ge=0, lt=1)]

    @model_validator(mode="after")
    def _every_weight_is_trained(self) -> Self:
        if self.noise_on == "e1" and not self.architecture.shared_weight:
            raise InputError(
                "noise_on is 'e1', which cannot train a separate weight for e2; set "
                "score.noise_on=both or score.architecture.shared_weight=true"
            )
        return self


class EvaluateConfig(Section):
    n_galaxies: SampleSize
    shear: Annotated[float, Field(ge=1e-3, le=0.5)]


class ValidationConfig(Section):
    n_galaxies: SampleSize


class TrainerConfig(Section):
    accelerator: Literal["cpu", "gpu"]
    devices: PositiveInt
    num_nodes: PositiveInt
    workers: NonNegativeInt
    threads: PositiveInt
    progress: bool

    @property
    def ranks(self) -> int:
        return self.devices * self.num_nodes


class LoggerConfig(Section):
    mode: Literal["offline", "online", "disabled"]
    project: Annotated[str, Field(pattern=r"^[^/\\#?%:]{1,128}$")]
    entity: str | None
    name: str | None
    group: str | None


class Config(Section):
    seed: Seed
    recipe: Recipe
    renderer: Renderer
    stages: Annotated[list[StageName], Field(min_length=1)]
    reuse: Path | None
    population: PopulationConfig
    survey: Survey
    model: ModelConfig
    calibration: NoiseCorrection
    cnn_fpfs: CNNConfig
    catalog: CatalogConfig
    score: ScoreConfig
    cnn_rdsm: RetrainConfig
    direct: DirectConfig
    sample: SampleConfig | None = None  # a config from before these stages lacks both
    sums: SumsConfig | None = None
    sky: SkyConfig | None = None
    evaluate: EvaluateConfig
    validation: ValidationConfig
    trainer: TrainerConfig
    logger: LoggerConfig

    @field_validator("stages", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @property
    def chain(self) -> tuple[StageName, ...]:
        return RECIPES[self.recipe]

    @property
    def final_stage(self) -> StageName:
        """The last stage that trains, which gives the run's estimator."""
        return self.chain[self.chain.index("evaluate") - 1]

    @model_validator(mode="after")
    def _suits_the_recipe(self) -> Self:
        if foreign := [stage for stage in self.stages if stage not in self.chain]:
            raise InputError(
                f"stages has {foreign[0]}, which the recipe {self.recipe} lacks; choose among "
                f"{', '.join(self.chain)}, or change the experiment"
            )
        if self.recipe == "paper" and self.model.network in ("encoder", "adaptive"):
            raise InputError("the paper's recipe does not train the encoders; add experiment=score")
        self._check_sums()
        if self.recipe == "sky" and not (self.sky and self.sky.images):
            raise InputError("sky.images is not set; give a manifest of images, as for survey")
        if self.recipe != "sky" and self.sky and self.sky.images:
            raise InputError(
                f"sky.images plays no part in the recipe {self.recipe}; add experiment=sky"
            )
        if self.population.name == "hst" and self.renderer != "galsim":
            raise InputError("only GalSim draws real images; add renderer=galsim")
        if self.population.name == "hst" and self.score.spin0 == "intrinsic":
            raise InputError("real images have no intrinsic radius; use score=measured")
        if self.direct.range and self.survey.psf.profile == "image":
            raise InputError("direct.range varies the PSF, which an image cannot; set it to null")
        return self

    def _check_sums(self) -> None:
        on_sums, tapered = "sums" in self.chain, self.model.preparation.tapered
        if on_sums and (self.sample is None or self.sums is None):
            raise InputError(
                f"the recipe {self.recipe} lacks its keys; use experiment={self.recipe}"
            )
        if on_sums and self.population.name == "hst":
            raise InputError(f"the recipe {self.recipe} trains on profiles; use population=cosmos")
        if tapered and not on_sums:
            raise InputError("a tapered model is trained by experiment=stamp or experiment=field")
        if self.recipe == "stamp" and not tapered:
            raise InputError("experiment=stamp needs a tapered model; for another, use score")

    @model_validator(mode="after")
    def _every_rank_has_work(self) -> Self:
        for name in ("cnn_fpfs", "score", "cnn_rdsm", "direct", "sums", "sky"):
            if (section := getattr(self, name)) and (
                size := section.batch_size
            ) < self.trainer.ranks:
                raise InputError(
                    f"{name}.batch_size is {size}, and it is shared among {self.trainer.ranks} "
                    "ranks; give at least one galaxy for each"
                )
        return self


def parse(schema: type[T], values: Any) -> T:
    """Check plain values against ``schema``. The error is one line, on the first problem."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "value_error":
        raise InputError(f"{key}: {problem['ctx']['error']}".removeprefix(": "))
    if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        raise InputError(f"{key} is not a setting; --help lists them")
    if problem["type"] == "missing":
        raise InputError(f"{key} is not set; give it a value")
    raise InputError(f"{key} is {problem['input']!r}; {problem['msg'].replace('Input', 'it', 1)}")
