"""Route choice on road networks: recursive logit, and models over listed paths."""
