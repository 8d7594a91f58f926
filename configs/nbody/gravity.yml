# Gravitational 100-body: positions one time unit ahead. The trainer's settings are those of the charged task.
includes: [charged.yml]

dataset:
  train: {system: gravity, particles: 100, samples: 10000}

model:
  neighbors: 20  # the paper has 5, 20 and 50; see sweeps/neighbors.yml

optim:
  batch_size: 20
  eval_batch_size: 20
  max_epochs: 250
  eval_every_epochs: 1
