# The paper's OC20 model with most options of small.yml. It has never been trained on OC20.
# Noise, loss weights and rate are those that Liao and Smidt (2023) used there, with AdamW.
includes: [segnn.yml]

dataset:
  train:
    noisy_nodes: {probability: 0.5, sigma: 0.3}

model:
  element_embedding: 128
  radial_basis: 32
  smooth_cutoff: true
  tag_embedding: true
  adsorbate_weight: 20
  adsorbate_reach: 8.0
  readout: per_atom
  pooling: sum
  norm: null  # its statistics would let distant atoms act on each other
  relaxed_position_head: true

optim:
  optimizer: SOAP
  lr_initial: 5e-4
  optimizer_params:
    weight_decay: 1e-3
  schedule: {kind: cosine, warmup: 0.1, milestones: []}
  clip_grad_norm: 10
  ema_decay: 0.999
  relaxed_position_weight: [15, 1]
