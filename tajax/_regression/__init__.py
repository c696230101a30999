"""What the layers share: a ridge regression with an intercept, and a ridge that can be learnt."""
