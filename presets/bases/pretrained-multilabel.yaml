# What `images-pretrained` becomes under --task multilabel.
extends: [bases/multilabel, bases/pretrained]
preset: images-pretrained
data:
  size: 128
train:
  auto_steps: 680
  lr: 2e-3
