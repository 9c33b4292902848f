# What `images-pretrained` becomes under --task objects.
extends: bases/pretrained-segment
task: objects
data:
  max_size: 96
train:
  batch_size: 8
