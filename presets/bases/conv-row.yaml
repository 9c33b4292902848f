# The ordinary row of a cell on MNIST or its relatives. docs/measurements.md has the search for its learning rate.
model.conv: vanilla
train.lr: 1.3e-3
