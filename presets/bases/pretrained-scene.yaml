# What `images-pretrained` becomes under --task segment with --labels.
extends: bases/pretrained-segment
augment:
  focus: 0.5
