# A minute's tour on built-in data: relaxations made with ASE's EMT, a toy potential. They are not DFT.
includes: [small.yml]

dataset:
  train:
    src: data/demo/emt_train.lmdb  # these three are generated on first use
  val:
    src: data/demo/emt_val.lmdb
  test:
    src: data/demo/emt_test.lmdb

model:
  num_layers: 2
  cutoff: 4.5

optim:
  max_epochs: 12
  eval_every_epochs: 2
