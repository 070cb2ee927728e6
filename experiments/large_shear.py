"""m against |g|, and the cubic term a in g estimated = g (1 + a |g|^2), for mean_shear(cubic=a)."""

from collections.abc import Sequence

import numpy as np
from study import Study, legend

from shearscore.report.figures import new_axes

SHEARS = np.array([0.005, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3])
FITTED = SHEARS <= 0.1
"""Beyond this, higher orders matter."""


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("large_shear", __doc__, arguments)
    for shear in SHEARS:
        study.assess(f"g = {shear:g}", study.three, count=2_500, shear=float(shear))

    figure, axes = new_axes(5.6, 4)
    cubic, fine = {}, np.linspace(0.02, SHEARS[-1])
    for name, values, errors in study.series("m_nonlinear"):
        m, squares = np.array(values), SHEARS**2
        a = m[FITTED] @ squares[FITTED] / (squares[FITTED] @ squares[FITTED])
        left = (1 + m) / (1 + a * squares) - 1
        cubic[name] = {"a": round(a, 3), "m_left": left.round(5).tolist()}
        (points, *_) = axes.errorbar(SHEARS, m, errors, fmt="o", label=f"{name}: a = {a:.2f}")
        axes.plot(fine, a * fine**2, color=points.get_color(), linewidth=1)
    axes.set(xlabel="|g|", ylabel="non-linear m")
    legend(axes)
    print(cubic)
    study.save(figure, cubic=cubic)


if __name__ == "__main__":
    main()
