dataset:
  train: {format: structures, src: molecules.extxyz, holdout: 0.25, group_by: formula, folds: 4, fold: 2}
model:
  name: segnn
  target: null
  cutoff: 5.0
  message_cutoff: 2.0
  embedding: density
  density_order: 1
  density_channels: 2
  density_basis: 3
  density_radial_channels: 2
  far_channels: 2
  num_layers: 1
  irreps_hidden: 4x0e+2x1o
  elements: [1, 6, 7, 8]
  radial_basis: 3
  smooth_cutoff: true
  node_attribute: smooth
  norm: null
  shared_head: true
  unit_in_columns: true
targets:
  mu: {pooling: dipole, unit: D}
  r2: {pooling: extent, unit: bohr²}
  homo: {pooling: weighted_mean, unit: meV}
  lumo: {pooling: weighted_mean, unit: meV}
  gap: {difference: [lumo, homo], unit: meV}
optim: {batch_size: 4, max_epochs: 40, eval_every_epochs: 20, lr_initial: 2e-2, schedule: {kind: linear}}
