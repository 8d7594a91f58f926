# The paper's model on OC20's 10k training set.
includes: [segnn.yml]

dataset:
  train:
    src: data/is2re/10k/train/data.lmdb
