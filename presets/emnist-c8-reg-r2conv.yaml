extends: emnist-c8-reg
description: EMNIST direction, C8, R2Conv
model.conv: r2conv
paper.figure: 34.5
