# The mean squared error.

name: mse
_target_: torch.nn.MSELoss
