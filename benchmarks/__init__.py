"""Speed and accuracy, each figure beside its target: `python -m benchmarks [TOPIC]`."""
