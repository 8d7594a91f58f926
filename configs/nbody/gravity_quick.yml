# Minutes on a CPU: a 25th of the data, 5 neighbours and few epochs.
includes: [gravity.yml]

dataset:
  train: {samples: 400}
  val: {samples: 100}
  test: {samples: 100}

model: {neighbors: 5}
optim: {batch_size: 10, max_epochs: 10, eval_every_epochs: 2}
