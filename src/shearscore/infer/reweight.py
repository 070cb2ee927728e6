"""Replace a catalogue's shapes and responses with weighted ones that have less shape noise."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog import metacal
from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import (
    FORMAT,
    FORMAT_KEY,
    PSF_RESPONSE_COLUMNS,
    RESPONSE_COLUMNS,
    SHAPE_COLUMNS,
    SIDES,
    SOURCES_KEY,
    Names,
    meta_value,
)
from shearscore.catalog.doubts import stored_doubts
from shearscore.catalog.layout import AUTO, Layout
from shearscore.catalog.reader import RowReader
from shearscore.catalog.rows import Rows
from shearscore.catalog.vectors import with_components
from shearscore.conventions import REFERENCE_SHEAR, REQUIREMENT
from shearscore.errors import InputError, doubt, note
from shearscore.files import check_output
from shearscore.infer.sums import group_of
from shearscore.infer.weighting import crossfit
from shearscore.infer.weighting.fitted import HIERARCHY, Method, Weighting
from shearscore.infer.weighting.gain import GainSums
from shearscore.infer.weighting.hierarchy import Variance
from shearscore.infer.weighting.weight import with_off_diagonals

COLUMNS = (*SHAPE_COLUMNS, *RESPONSE_COLUMNS)
KNOWN_FLUXES = ("flux", "m00", "fpfs1_m00", "fpfs2_m00", "fpfs_m0")

PathLike = str | os.PathLike[str]


def reweight(
    catalog: Any,
    method: str | None = None,
    on: Sequence[str] | str = (),
    *,
    weight: str | None = AUTO,
    columns: Mapping[str, str] | None = None,
    save: PathLike | None = None,
    weighting: PathLike | None = None,
    variance: Variance | None = None,
    as_printed: bool = False,
    max_bias: float | None = None,
    sigma: float | None = None,
) -> Table:
    """Weight each shape by a function of |e| and of other columns, to lower the shape noise.

    Args:
        catalog: A table, as for ``mean_shear``. It is not changed.
        method: "basis", the default; "rdsm"; or "iv", "jacobian", "flux" or "full", which take one
            column, by default the flux.
        on: Spin-0 columns. Their responses, ``dCOLUMN_dg1`` and ``dCOLUMN_dg2``, are used if the
            table has them. If not, a warning says so.
        weight, columns: As for ``mean_shear``.
        save: Where to write the weighting, fitted to all rows.
        weighting: A saved weighting to apply, in place of a fit.
        variance: For the four closed forms, how to fit the variance: "spline" or "power".
        as_printed: For the same, use the paper's formulae, which lack a Jacobian.
        max_bias: For "basis", the largest forecast |m| that it may add at |g| = 0.02; 1.5e-3 by
            default. ``math.inf`` lifts the limit.
        sigma: For "rdsm", its noise in units of each input's scatter; 0.5 by default.

    Returns:
        Every row and column, with new ``e1``, ``e2`` and responses. Columns that had those names
        become ``e1_old``, ``de1_old_dg1`` and so on. ``meta`` holds the gain, measured on
        rows that each fit did not see.

    Raises:
        ValueError: For a bad argument, or a catalogue that cannot be fitted.
    """
    options = {"variance": variance, "as_printed": as_printed, "max_bias": max_bias, "sigma": sigma}
    job = Reweighting(Catalog.of(catalog), method, on, weight, columns, save, weighting, options)
    table = Catalog(job.source.length, job.chunks).whole()
    table.meta |= job.finish()
    return table


class Reweighting:
    """Fits when it is made. ``chunks`` then streams the output, and ``finish`` gives the gain."""

    def __init__(
        self,
        source: Catalog,
        method: str | None,
        on: Sequence[str] | str,
        weight: str | None,
        columns: Mapping[str, str] | None,
        save: PathLike | None,
        saved: PathLike | None,
        options: Mapping[str, Any],
    ) -> None:
        source = with_components(source)
        self.source, self._save = source, Path(save).expanduser() if save else None
        on, head = [on] if isinstance(on, str) else list(on), source.head()
        if self._save:
            check_output(self._save)
        if saved is not None:
            if method or save or any(each not in (None, False) for each in options.values()):
                raise InputError(
                    "a saved weighting is not fitted again; leave out the method and its options"
                )
            weighting = Weighting.load(Path(saved).expanduser())
            if on and len(on) != len(weighting.on):
                raise InputError(
                    f"the weighting takes {len(weighting.on)} columns ({', '.join(weighting.on)}) "
                    f"and {len(on)} are given; name as many, in that order"
                )
            on = on or weighting.on
        else:
            self._method = Method(method or "basis", **options)
            if (
                not on
                and method in HIERARCHY
                and (flux := Names(head.colnames).first(*KNOWN_FLUXES))
            ):
                note(f"{method} weights by the column {flux}")
                on = [flux]
            self._method.check_columns(len(on))

        self.layout = Layout.find(head, columns, weight, on)
        if self.layout.by_steps:
            raise InputError(
                f"the column {self.layout.step} shows that the catalogue is metadetection's, whose "
                "rows have no responses to fit a weight to; give your own weights with --weight"
            )
        doubt(*stored_doubts(head))
        if not self.layout.thinning and meta_value(head.meta, SOURCES_KEY) is not None:
            note(
                "the catalogue is from detect and has lost thinning_g1 and thinning_g2, without "
                "which a weight on |e| biases the shear; keep those columns"
            )
        for quantity in (each for each in self.layout.spin0 if not each.responds):
            same = f", for which {method} is the same as iv" if method in HIERARCHY[1:] else ""
            note(
                f"{quantity.value} has no d{quantity.value}_dg1 and _dg2, so it is taken as "
                f"shear-independent (Case 2{same}); if it was measured on the sheared image, "
                "the result may be biased"
            )
        self._sample = crossfit.FittingRows.draw(source, self.layout)
        if saved is None:
            self.weightings = self._sample.cross_fit(self._method)
        else:
            self.weightings = [weighting]
            self._check_units(weighting)
        self._bias = self._sample.added_bias(self.weightings)
        self._sums = GainSums()

    def chunks(self) -> Iterator[Table]:
        read, self._sums = RowReader(self.layout), GainSums()
        for chunk in self.source.chunks():
            old = read(chunk)
            rows = with_off_diagonals(old.rows) if self.layout.diagonal_only else old.rows
            new = crossfit.apply(self.weightings, rows, group_of(old, crossfit.FOLDS))
            self._sums.add(old, new)
            yield self._table(chunk, new, old.where)

    def finish(self) -> dict[str, float]:
        if self._save:
            self._sample.fit(self._method).save(self._save)
        figures = self._sums.figures() | {"m_forecast": self._bias}
        is_basis = self.weightings[0].method == "basis"
        if figures["n_eff_gain"] + figures["n_eff_gain_err"] < 1:
            remedy = "fit to more rows" if is_basis else "use basis"
            note(
                f"this weighting raises the shape noise; keep the catalogue as it was, or {remedy}"
            )
        if abs(self._bias) > 1.25 * REQUIREMENT:
            remedy = "the method basis limits it to --max-bias"
            if is_basis:
                remedy = "fit with a lower --max-bias, or to more rows if they are few"
            note(
                f"this weighting is forecast to add a bias of m = {self._bias:.1e} at |g| = "
                f"{REFERENCE_SHEAR}, which grows as g^2; {remedy}"
            )
        return figures

    def _table(self, chunk: Table, new: Rows, usable: NDArray) -> Table:
        sides = len(new.shape)
        response = new.stored_response().reshape(sides, new.size, len(RESPONSE_COLUMNS))
        values = np.full((sides, len(COLUMNS), len(chunk)), np.nan)
        values[..., usable] = np.concatenate([new.shape, response], 2).transpose(0, 2, 1)
        by_suffix = {"": values.mean(0)}
        if self.layout.two_sided:
            by_suffix |= dict(zip(SIDES, values, strict=True))
        absent = ("de1_dg2", "de2_dg1") if self.layout.diagonal_only else ()

        table = Table(chunk, copy=False)
        table.meta = {k: v for k, v in chunk.meta.items() if str(k).lower() != FORMAT_KEY}
        first = self.weightings[0]
        table.meta |= {FORMAT_KEY: FORMAT, "reweighted": " ".join([first.method, *first.on])}
        taken = {name.strip().lower() for name in chunk.colnames}
        suffixes = ("", *SIDES, *metacal.SUFFIXES, metacal.UNSHEARED)
        replaced = {name + suffix for name in COLUMNS for suffix in suffixes}
        replaced |= {*PSF_RESPONSE_COLUMNS}  # which are those of the old shapes
        tags = (f"_old{n if n > 1 else ''}" for n in itertools.count(1))
        tag = next(tag for tag in tags if not any(_tagged(name, tag) in taken for name in replaced))
        for name in chunk.colnames:
            if name.strip().lower() in replaced:
                table.rename_column(name, _tagged(name.strip(), tag))
        added = {
            name + suffix: column
            for suffix, columns in by_suffix.items()
            for name, column in zip(COLUMNS, columns, strict=True)
            if name not in absent
        }
        table.add_columns(list(added.values()), names=list(added), copy=False)
        return table

    def _check_units(self, weighting: Weighting) -> None:
        for quantity, responded in zip(self.layout.spin0, weighting.responds, strict=True):
            if responded and not quantity.responds:
                raise InputError(
                    f"the weighting was fitted with the response of {quantity.value}, which this "
                    f"catalogue lacks; add d{quantity.value}_dg1 and _dg2, or fit again"
                )
        names = ["|e|^2", *(each.value for each in self.layout.spin0)]
        for name, now, then in zip(names, self._sample.medians(), weighting.medians, strict=True):
            if now * then > 0 and abs(math.log(now / then)) > 1:
                note(
                    f"the median of {name} is {now:.3g}, and it was {then:.3g} in the fit; check "
                    "the units, or fit again"
                )


def _tagged(name: str, tag: str) -> str:
    """e1 -> e1_old, de1_dg2_plus -> de1_old_dg2_plus: the old columns stay a readable set."""
    stem, *rest = name.split("_")
    return "_".join([stem + tag, *rest])
