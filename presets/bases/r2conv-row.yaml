# The R2Conv row of a cell on MNIST or its relatives. docs/measurements.md has the search for its learning rate.
model.conv: r2conv
train.lr: 2e-3
