# Our recipe for classification. docs/paper.md explains it.
extends: bases/small
model:
  channels: [48, 96, 128, 256, 384]
  pool_after: [2, 3, 4]
  widen_to: 1536
train:
  batch_size: 128
  optimizer: group-muon
  weight_decay: 0.05
  keep: latest  # the rate falls to zero, and 3,000 validation images cannot rank the last epochs
