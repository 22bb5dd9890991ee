"""Speed, memory and planning gain, each as ratios within one run."""
