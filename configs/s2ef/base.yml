# What all force configs share. It is not run on its own.
dataset:
  train:
    format: s2ef

model:
  name: segnn
  forces: gradient
  smooth_cutoff: true
  node_attribute: smooth
  norm: null
  readout: per_atom
  pooling: sum

outputs:
  energy: {level: system}
  forces: {level: atom}

evaluation_metrics:
  metrics:
    energy: [mae, per_atom_mae]
    forces: [mae, rmse]
  primary_metric: forces_rmse
