"""``shearscore validate``."""

import math
from argparse import Namespace
from dataclasses import asdict

from shearscore.commands.detect import _flags_of, _read
from shearscore.commands.shear import print_json
from shearscore.conventions import REQUIREMENT
from shearscore.evaluate.validation import Interrupted, validate
from shearscore.evaluate.validation_result import LIMITS, Validation
from shearscore.measure.loading import load


def run(given: Namespace) -> None:
    estimator = load(given.estimator, given.device)
    try:
        result = validate(
            _read(given, [_flags_of(given, number) for number in range(len(given.images))]),
            estimator=estimator,
            galaxies=given.cosmos,
            seconds=given.seconds,
            scenes=given.scenes,
            seed=given.seed,
            extrapolate=given.extrapolate,
            noise_from_sky=given.noise_from_sky,
            smoothing=given.smoothing,
            progress=not given.quiet,
        )
    except Interrupted as stop:
        _print(stop.result, given.json)
        raise
    _print(result, given.json)


def _print(result: Validation, as_json: bool) -> None:
    figures = asdict(result)
    if as_json:
        return print_json(figures | {"verdict": result.verdict})
    print(f"{result.verdict}: {_in_words(result)}")
    for name in (*LIMITS, "m_exact"):
        if not math.isnan(figures[name]):
            print(f"{name} = {figures[name]:+.5f} +- {figures[name + '_err']:.5f}")
    print(f"n_eff = {result.n_eff:.2f} +- {result.n_eff_err:.2f} per square arcmin")
    print(f"from {result.n_scenes} scenes in {result.seconds:.0f} s")


def _in_words(result: Validation) -> str:
    if result.exceeded:
        names = [each for each in result.exceeded if each != "m"] or ["m"]
        over = " and ".join(f"|{name}| is over {LIMITS[name]:g}" for name in names)
        return f"the shear of this image is biased, since {over}"
    bound = f"right to within {_percent(result.largest_m)}"
    required = f"the requirement of {_percent(REQUIREMENT)}"
    if result.verdict == "met":
        return f"the shear is {bound}, which meets {required}"
    # An m of half the requirement is settled by an error of a quarter of it.
    factor = max(2, (4 * result.m_err / REQUIREMENT) ** 2)
    seconds = math.ceil(float(f"{factor * result.seconds:.1g}"))
    if result.largest_m < REQUIREMENT:
        return f"the shear is {bound}, but one of its figures may be over its limit; run for longer"
    return (
        f"no bias was found, and the shear is {bound}. This run was too short to check "
        f"{required}, which would take about --seconds {seconds}"
    )


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"
