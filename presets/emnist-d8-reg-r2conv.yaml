extends: [emnist-d8-reg, bases/r2conv-row]
description: EMNIST direction, D8, R2Conv
paper.figure: 29.2
