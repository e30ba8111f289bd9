name: none  # the learning rate stays as it is
