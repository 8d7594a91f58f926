# A minute's tour on the built-in toy data.
defaults: [small, _self_]

segnn:
  config: configs/is2re/demo.yml

epochs: 5
batch_size: 8
