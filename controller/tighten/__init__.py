"""The tightening rules, which turn predictors and chance constraints into rows of a cone program."""
