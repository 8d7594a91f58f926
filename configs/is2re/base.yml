# What all IS2RE configs share. It is not run on its own.
trainer: segnn
logger: tensorboard

dataset:
  train:
    format: is2re

outputs:
  energy:
    level: system

loss_functions:
  - energy:
      fn: mae
      coefficient: 1

evaluation_metrics:
  metrics:
    energy: [mae, mse, energy_within_threshold]
  primary_metric: energy_mae
