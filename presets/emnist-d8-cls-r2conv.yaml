extends: emnist-d8-cls
description: EMNIST classes, D8, R2Conv
model.conv: r2conv
paper.figure: 80.1
