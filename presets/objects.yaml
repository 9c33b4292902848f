extends: segment
description: Find, outline and count each object; pass --data with images/ and masks/
task: objects
data:
  max_size: 96
train:
  auto_steps: 6000
  auto_epochs: 200
  batch_size: 8
  optimizer: group-muon
  lr: 1e-2
  keep: latest
