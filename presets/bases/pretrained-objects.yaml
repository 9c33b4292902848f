# What `images-pretrained` becomes under --task objects.
extends: bases/pretrained-segment
task: objects
augment:
  focus: 0.6
  empty: 0.1
