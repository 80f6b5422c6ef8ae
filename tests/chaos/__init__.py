"""AFs and SMFs work against two nodes while faults overlap; a model then judges all that happened: `make chaos`."""
