# The starting point of the ablations in docs/recipe.md. It never looks at the test split.
data:
  name: fmnist
  limit: 10000
  val_fraction: 0.1
  turn_test: true
train:
  epochs: 4
  label_smoothing: 0.05
  precision: mixed
  validate_every: 100
  test: false
