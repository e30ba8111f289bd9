# Multiple linear regression, trained by gradient descent. model=mlr solves it in closed form.

name: mlr_gradient
# The training recipe, unless trainer.use_model_recipe is false. On few trials, the model would
# otherwise overfit before it has learned the targets' scale.
recipe:
  # The preset of augment that is used when that key is null.
  augment: standard
  # Whether the output layer starts at the mean and standard deviation of the training targets.
  scale_output_layer: true
