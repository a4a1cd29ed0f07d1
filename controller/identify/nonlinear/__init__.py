"""Nonlinear models: monotone maps on the signals, and local linear models along one scheduling signal."""
