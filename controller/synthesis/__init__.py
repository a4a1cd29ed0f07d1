"""From identified predictors to a design, and from a design to the constant tables of a step."""
