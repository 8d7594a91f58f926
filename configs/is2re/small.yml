# For a CPU or a few thousand structures. docs/results.md has the ablation behind these choices.
includes: [base.yml]

dataset:
  train:
    src: data/is2re/10k/train/data.lmdb
    holdout: 0.1  # used only if there is no dataset.val.src
    noisy_nodes: {probability: 0.5, sigma: 0.1}

model:
  name: segnn
  cutoff: 4.0
  num_layers: 3
  irreps_hidden: 48x0e+16x1o
  width: 64
  norm: null
  element_embedding: 32
  radial_basis: 16
  smooth_cutoff: true
  tag_embedding: true
  adsorbate_weight: 50
  relaxed_position_head: true

optim:
  batch_size: 8
  eval_batch_size: 32
  max_epochs: 20
  optimizer: AdamW
  optimizer_params:
    weight_decay: 1e-3
  lr_initial: 3e-3
  schedule: {kind: cosine, warmup: 0.05}
  clip_grad_norm: 10
  ema_decay: 0.99
  relaxed_position_weight: [15, 1]
