# Minutes on a CPU instead of days on a GPU. This is not the paper's recipe.
includes: [alpha.yml]

model:
  num_layers: 4
  width: 64
  l_features: 1
  l_attributes: 2
  norm: null
  pooling: sum
  element_embedding: 16
  radial_basis: 24

optim:
  batch_size: 64
  eval_batch_size: 256
  num_workers: 0
  max_epochs: 3
  lr_initial: 3e-3
  ema_decay: 0.99
  clip_grad_norm: 1
  schedule: {kind: cosine, warmup: 0.03, milestones: []}
