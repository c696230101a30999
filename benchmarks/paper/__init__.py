"""The experiments of the paper's section 4, which notebooks/experiments.ipynb plots."""
