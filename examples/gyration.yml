imports: [gyration]  # looked for beside this file

dataset:
  train: {format: clouds, src: generated, samples: 160, holdout: 0.2}
model: {name: gyration}
outputs:
  radius: {level: system}
loss_functions:
  - radius: {fn: mae}
evaluation_metrics:
  metrics:
    radius: [mae]
optim: {batch_size: 16, max_epochs: 8, lr_initial: 1e-2, schedule: {kind: cosine}}
