"""The tightening rules, one to a module, which turn predictors and chance constraints into rows of a cone program."""
