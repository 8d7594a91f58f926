# Trains the shipped model; `python -m recipes.metals` runs it.
includes: [../../configs/is2re/finetune.yml]

dataset:
  train: {format: metal_surfaces, holdout: 0, noisy_nodes: null}

model: {one_way: true, adsorbate_reach: null, adsorbate_weight: 1, relaxed_position_head: false}

optim:
  relaxed_position_weight: null
  batch_size: 4  # surfaces, each with about 55 candidates
  eval_batch_size: 16
  max_epochs: 50
  eval_every_epochs: 5
  optimizer: SOAP
  optimizer_params: {weight_decay: 0.025}
  lr_initial: 5e-3
  schedule: {kind: cosine, warmup: 0.02}
  ema_decay: 0.998
