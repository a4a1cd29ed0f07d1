"""What a design will do in closed loop, as far as its model can tell."""
