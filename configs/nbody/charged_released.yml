# SEGNN G+P as the authors' released code builds and trains it.
includes: [charged.yml]

model: {embedding_layers: 1}
loss_functions:
  - pos_target: {fn: mse}
optim:
  max_epochs: 1000
  eval_every_epochs: 5
  lr_initial: 5e-4
  schedule: null
  clip_grad_norm: null
  ema_decay: null
