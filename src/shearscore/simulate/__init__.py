"""Galaxy populations and surveys, drawn into stamps by GalSim."""
