# The mean squared error. A network that classifies gets cross-entropy in its place.

name: mse
_target_: torch.nn.MSELoss
