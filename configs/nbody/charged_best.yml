# Our most accurate charged 5-body recipe. It is not the paper's.
includes: [charged.yml]

model:
  inverse_distances: true

optim:
  max_epochs: 60
  eval_every_epochs: 5
  optimizer: SOAP
  optimizer_params: {weight_decay: 0.02}
  lr_initial: 5e-3
  schedule: {kind: constant, warmup: 0.1}  # a falling rate only overfits; the moving average does the smoothing
