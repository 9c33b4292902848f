extends: emnist-d8-reg
description: EMNIST direction, D8, R2Conv
model.conv: r2conv
paper.figure: 29.2
