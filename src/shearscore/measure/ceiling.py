"""A smooth ceiling on the size of a learned shape, for stamps, which have no gate.

A network can give a galaxy far larger than any that it knows a shape of 10, with a response to
match. That is no bias, but one such galaxy adds the noise of a thousand others. One COSMOS galaxy
in a thousand has |e| over 1.1, where the usual ceiling of 2 takes off 0.1%.
"""

from shearscore.calibrate.response import Measured


def under_ceiling(shape: Measured, ceiling: float) -> Measured:
    """With L the ceiling and u = |e|^2 / L^2, the shape becomes f = s e. Here
    s = (1 + u^4)^(-1/8), and so

    df = s (de - e u^3 (e . de) / (L^2 (1 + u^4)))
    """
    e, de = shape.value[..., None], shape.response
    u = e.square().sum(-2, keepdim=True) / ceiling**2
    s = (1 + u**4) ** (-1 / 8)
    outward = (e * de).sum(-2, keepdim=True) * (u**3 / (ceiling**2 * (1 + u**4)))
    return Measured((s * e)[..., 0], s * (de - e * outward))
