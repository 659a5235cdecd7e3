"""Speed and accuracy, measured beside the baselines. Run scripts/benchmark."""
