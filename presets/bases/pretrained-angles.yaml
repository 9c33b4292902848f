# What `images-pretrained` becomes under --task direction with --angle-column.
extends: [bases/angles, bases/pretrained]
preset: images-pretrained
data:
  size: 96
train:
  auto_epochs: 300
