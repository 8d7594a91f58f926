# Trains one network of the shipped model; `python -m recipes.metals` runs it.
includes: [../../configs/is2re/finetune.yml]

dataset:
  train: {format: metal_surfaces, holdout: 0}

model: {committee: 1}

optim:
  batch_size: 12  # supports, each with about 25 energies
  eval_batch_size: 32
  max_epochs: 70
  eval_every_epochs: 35
  optimizer: SOAP
  optimizer_params: {weight_decay: 0.05}
  lr_initial: 6e-3
  schedule: {kind: cosine, warmup: 0.02}
  ema_decay: 0.998
