# The paper's model on OC20's 100k training set.
includes: [segnn.yml]

dataset:
  train:
    src: data/is2re/100k/train/data.lmdb
