# What `images-pretrained` becomes under --task multilabel.
extends: [bases/multilabel, bases/pretrained]
preset: images-pretrained
data:
  size: 128
train:
  auto_steps: 880
  lr: 2e-3
