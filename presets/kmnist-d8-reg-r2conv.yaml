extends: [kmnist-d8-reg, bases/r2conv-row]
description: KMNIST direction, D8, R2Conv
paper.figure: 4.5
