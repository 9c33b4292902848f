# What `images-pretrained` becomes under --task multilabel.
extends: [bases/multilabel, bases/pretrained]
preset: images-pretrained
data:
  size: 128
