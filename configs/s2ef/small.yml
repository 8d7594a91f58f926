# A potential for a CPU and a few hundred frames. docs/forces.md goes from DFT output to a relaxed structure.
includes: [base.yml]

dataset:
  train:
    src: data/s2ef/train.extxyz
    holdout: 0.1  # used only if there is no dataset.val.src

model:
  cutoff: 5.0
  embedding: density
  density_basis: 12
  density_radial_channels: 24
  density_channels: 24
  message_cutoff: auto
  num_layers: 1
  irreps_hidden: 32x0e+16x1o
  readout: scalars
  element_embedding: 16
  radial_basis: 8
  repulsion: true

loss_functions:
  - energy: {fn: per_atom_mae, coefficient: 3}
  - forces: {fn: l2mae, coefficient: 1}
  - stress: {fn: mae, coefficient: 10, optional: true}

optim:
  batch_size: 5
  eval_batch_size: 16
  max_epochs: 115
  eval_every_epochs: 5
  early_stopping: 5
  optimizer: SOAP
  optimizer_params: {weight_decay: 0.03}
  lr_initial: 5e-3
  schedule: {kind: cosine, warmup: 0.03}
  clip_grad_norm: 10
  ema_decay: 0.99
