extends: fmnist-d8-cls
description: Fashion-MNIST classes, D8, R2Conv
model.conv: r2conv
paper.figure: 90.8
