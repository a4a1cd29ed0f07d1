"""How far the predictors can be trusted."""
