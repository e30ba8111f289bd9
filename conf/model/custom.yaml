# A network of your own, with no YAML file.

name: custom
# Your own nn.Module, or a linear scikit-learn regressor, written as file.Class.
module: ???
# The arguments of that class, such as +model.options.width=32.
options: {}
