extends: segment
description: Find, outline and count each object; pass --data with images/ and masks/
task: objects
augment:
  focus: 0.6
  empty: 0.1
model:
  standardise: auto
train:
  auto_steps: 5400
  auto_epochs: 100
  optimizer: group-muon
  lr: 1e-2
  keep: latest
