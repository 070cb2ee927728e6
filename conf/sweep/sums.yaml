# For experiment=field and experiment=stamp.
name: sums
n_trials: 10
storage: ${oc.env:SHEARSCORE_STORAGE,null}
max_bias: 2.0e-3
retrains: 1
# These four are for a score net, and play no part here.
n_galaxies: 2
retrain_cnn: false
min_rho: 0.0
min_slope: 0.0
space:
  sums:
    learning_rate: {low: 1.0e-3, high: 1.0e-2, log: true}
    max_bias: {low: 2.0e-4, high: 2.0e-3, log: true}
    stiffness: {low: 10.0, high: 300.0, log: true}
    smoothness: {low: 3.0e-3, high: 0.1, log: true}
