# For a CPU or a few thousand structures. docs/results.md has its scores.
includes: [base.yml]

dataset:
  train:
    src: data/is2re/10k/train/data.lmdb
    holdout: 0.1  # used only if there is no dataset.val.src
    noisy_nodes: {probability: 0.5, sigma: 0.025}

model:
  name: segnn
  cutoff: 4.5
  num_layers: 4
  irreps_hidden: 32x0e+12x1o+6x2e
  l_attributes: 2
  width: 64
  norm: null
  element_embedding: 32
  element_properties: true
  radial_basis: 16
  smooth_cutoff: true
  tag_embedding: true
  adsorbate_weight: 20
  adsorbate_reach: 7.0
  readout: per_atom
  pooling: sum
  relaxed_position_head: true
  refinements: 2

optim:
  batch_size: 16
  eval_batch_size: 32
  max_epochs: 30
  eval_every_epochs: 5
  optimizer: SOAP
  optimizer_params:
    weight_decay: 0.05
  lr_initial: 1e-2
  schedule: {kind: cosine, warmup: 0.05}
  clip_grad_norm: 10
  ema_decay: 0.99
  relaxed_position_weight: [15, 5]
