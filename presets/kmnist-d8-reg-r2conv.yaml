extends: kmnist-d8-reg
description: KMNIST direction, D8, R2Conv
model.conv: r2conv
paper.figure: 4.5
