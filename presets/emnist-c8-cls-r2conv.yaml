extends: emnist-c8-cls
description: EMNIST classes, C8, R2Conv
model.conv: r2conv
paper.figure: 76.7
