# Positions from 5 neighbours, in minutes on one CPU thread. This is not the paper's recipe.
includes: [gravity.yml]

dataset:
  train: {samples: 4000}
  val: {samples: 200}

model: {neighbors: 5, inverse_distances: true}

loss_functions:
  - pos_target: {fn: mse}

optim:
  batch_size: 10
  max_epochs: 4
  optimizer: SOAP
  optimizer_params: {weight_decay: 0.01}
