"""The PSF: its forms, the stars, the fit to them, and their residuals."""
