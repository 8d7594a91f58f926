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
  irreps_hidden: 32x0e+8x1o
  l_attributes: 1

optim:
  batch_size: 8
  max_epochs: 10
  eval_every_epochs: 2
