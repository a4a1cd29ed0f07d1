"""The two control laws, each as a cone program and the linear maps that fill it."""
