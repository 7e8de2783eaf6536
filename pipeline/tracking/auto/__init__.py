"""The step `auto`: ways to find the parameter without a given step, one for each family of gains."""
