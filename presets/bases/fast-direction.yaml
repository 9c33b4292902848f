# Our recipe for direction.
extends: bases/fast
task: direction
