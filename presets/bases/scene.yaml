# What `segment` becomes with --labels. Polygons are often few, and cover little of their scene.
extends: segment
augment:
  focus: 0.5
train:
  auto_epochs: 100
  optimizer: group-muon
  lr: 1e-2
