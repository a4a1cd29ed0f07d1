"""The benchmarks and studies behind the figures in docs/. ``python -m scripts.studies`` lists and starts them."""
