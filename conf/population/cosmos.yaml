# Set path to GalSim's real_galaxy_catalog_25.2_fits.fits, from galsim_download_cosmos.
name: cosmos
