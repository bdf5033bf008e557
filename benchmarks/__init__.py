"""annforge beside its peers, on real data. `make bench` runs it all."""
