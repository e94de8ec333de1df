# The standard corrections if the weight is auto, and none if it is a number.
name: auto
