extends: kmnist-c8-reg
description: KMNIST direction, C8, R2Conv
model.conv: r2conv
paper.figure: 3.4
