# What the paper leaves open, as its authors' script for MNIST and its relatives has it.
# To train a cell this way, write a config with `extends: [kmnist-d8-reg, bases/authors-script]`.
model:
  start: authors
augment:
  sharp: 0
train:
  epochs: 60
  batch_size: 128
  optimizer: adam
  lr: 5e-5
  weight_decay: 1e-5
  schedule: constant
  clip_norm: null
  precision: float32
