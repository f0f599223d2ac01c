"""What every sampler shares: noise, linear maps, and the field that is built on a map."""
