"""What surrounds the step: the loop, its parameters, its run log and the operator's access."""
