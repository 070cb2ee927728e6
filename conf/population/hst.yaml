# Real HST images. Set path to GalSim's real_galaxy_catalog_25.2.fits, from galsim_download_cosmos.
name: hst
