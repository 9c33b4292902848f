extends: [emnist-c8-reg, bases/r2conv-row]
description: EMNIST direction, C8, R2Conv
paper.figure: 34.5
