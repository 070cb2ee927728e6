# The paper's search space, cut down to suit two cores and a catalogue of 20,000.
name: rdsm
n_trials: 20
storage: ${oc.env:SHEARSCORE_STORAGE,null}
n_galaxies: 2000
retrain_cnn: false
min_rho: 0.7
min_slope: 0.99
max_bias: 2.0e-3
retrains: 5
space:
  score:
    batch_size: {low: 1000, high: 5000, log: true}
    learning_rate: {low: 1.0e-4, high: 3.0e-3, log: true}
    weight_decay: {low: 1.0e-7, high: 1.0e-3, log: true}
    architecture:
      width: {choices: [64, 128]}
      depth: {low: 1, high: 3}
      head_depth: {low: 2, high: 4}
    noise_on: {choices: [e1, both]}
    sigma: {choices: [0.3, 0.4, 0.5, 0.6]}
