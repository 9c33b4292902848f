extends: [kmnist-c8-reg, bases/r2conv-row]
description: KMNIST direction, C8, R2Conv
paper.figure: 3.4
