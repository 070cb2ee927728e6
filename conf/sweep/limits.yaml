# What the other options share. It has no space of its own.
storage: ${oc.env:SHEARSCORE_STORAGE,null}
n_galaxies: 2000
retrain_cnn: false
min_rho: 0.7
min_slope: 0.99
max_bias: 2.0e-3
