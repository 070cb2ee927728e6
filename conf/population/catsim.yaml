# The CatSim/DC1 catalogue.
name: catsim
path: ${oc.env:CATSIM_DIR,.}/OneDegSq.fits
