"""What a network of your own is made from.

Subclass ``ModeNetwork`` if it reads shapelet modes, and ``Network`` if it reads pixels. A config
then names the class as ``model.network._target_``.
"""

from shearscore.calibrate.preparation import Preparation
from shearscore.estimators.network import ModeNetwork, Network
from shearscore.estimators.shapelets import Shapelets

__all__ = ["ModeNetwork", "Network", "Preparation", "Shapelets"]
