"""Limits under strain: overloads beside a PI with exact feed-forward, and jumping set-points beside a nominal MPC."""
