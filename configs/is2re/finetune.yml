# Fine-tunes the shipped model on your own adsorption energies: add --checkpoint metals and --dataset.train.src.
includes: [base.yml]

dataset:
  train:
    src: data/is2re/10k/train/data.lmdb
    holdout: 0.1  # used only if there is no dataset.val.src

model:  # that of `metals`
  name: segnn
  sites: true
  committee: 4
  cutoff: 5.2
  message_cutoff: 3.9
  num_layers: 2
  irreps_hidden: 48x0e+16x1o
  l_attributes: 1
  embedding: density
  density_order: 2
  density_channels: 24
  density_basis: 8
  density_radial_channels: 24
  norm: null
  element_embedding: 32
  element_properties: true
  radial_basis: 8
  smooth_cutoff: true
  node_attribute: smooth
  readout: scalars
  pooling: sum

optim:
  batch_size: 8
  eval_batch_size: 32
  max_epochs: 40
  eval_every_epochs: 10
  optimizer: SOAP
  lr_initial: 4e-4  # at 1.5e-3 it first forgets what it knew
  schedule: {kind: cosine, warmup: 0.05}
  clip_grad_norm: 10
  ema_decay: 0.98
