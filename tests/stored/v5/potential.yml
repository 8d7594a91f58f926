includes: [configs/s2ef/small.yml]
dataset:
  train: {src: frames.extxyz, holdout: 0.25}
model:
  cutoff: 4.0
  irreps_hidden: 3x0e+2x1o
  density_channels: 2
  density_basis: 3
  density_radial_channels: 2
  element_embedding: 2
  radial_basis: 3
optim: {max_epochs: 40, eval_every_epochs: 20, lr_initial: 2e-2, optimizer: AdamW, ema_decay: 0.9}
