extends: fmnist-c8-cls
description: Fashion-MNIST classes, C8, R2Conv
model.conv: r2conv
paper.figure: 90.5
