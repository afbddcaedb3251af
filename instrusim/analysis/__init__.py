"""All that an estimate needs apart from the data: bands, nuisances and the model of the power."""
