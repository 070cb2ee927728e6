"""Turn a catalogue's shape e into w(|e|^2, spin-0 columns) e, which lies closer to the score.

Such a weight is the same in every direction, so it cannot absorb a catalogue's mean shear.
"""
