# What sets `images-pretrained` apart, under every task.
model:
  pretrained: resnet18.a1_in1k
train:
  auto_steps: 2000
  auto_epochs: 40
  optimizer: adamw
  lr: 1.5e-3
  weight_decay: 0.02
