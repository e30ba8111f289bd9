name: custom
module: ???  # your own nn.Module, as file.Class
options: {}  # its arguments
