dataset:
  train: {src: slabs.lmdb}
  val: {src: val.extxyz}
  test: {src: slabs.lmdb}
model:
  name: segnn
  sites: true
  cutoff: 4.5
  num_layers: 1
  irreps_hidden: 3x0e+2x1o
  l_attributes: 1
  embedding: density
  density_order: 2
  density_channels: 2
  density_basis: 3
  density_radial_channels: 2
  norm: null
  element_embedding: 3
  element_properties: true
  radial_basis: 3
  smooth_cutoff: true
  node_attribute: smooth
  readout: scalars
  pooling: sum
outputs: {energy: {}}
loss_functions: [{energy: {fn: mse}}]
evaluation_metrics: {metrics: {energy: [mae]}}
optim: {batch_size: 2, max_epochs: 40, eval_every_epochs: 20, lr_initial: 1e-2, ema_decay: 0.9}
