# Fine-tunes `metals-1`, which can learn from a molecule's pose: add --checkpoint metals-1 and --dataset.train.src.
includes: [base.yml]

dataset:
  train:
    src: data/is2re/10k/train/data.lmdb
    holdout: 0.1  # used only if there is no dataset.val.src
    noisy_nodes: {probability: 0.8, sigma: 0.1}

model:  # that of `metals-1`, but for the last four keys
  name: segnn
  cutoff: 4.8
  num_layers: 3
  irreps_hidden: 64x0e+16x1o
  l_attributes: 1
  norm: null
  element_embedding: 32
  element_properties: true
  radial_basis: 12
  smooth_cutoff: true
  tag_embedding: true
  node_attribute: smooth
  readout: scalars
  pooling: sum
  one_way: false
  adsorbate_reach: 8.0
  adsorbate_weight: 20
  relaxed_position_head: true

optim:
  batch_size: 8
  eval_batch_size: 32
  max_epochs: 60
  eval_every_epochs: 10
  optimizer: SOAP
  lr_initial: 5e-3
  schedule: {kind: cosine, warmup: 0.05}
  clip_grad_norm: 10
  ema_decay: 0.99
  relaxed_position_weight: [15, 5]
