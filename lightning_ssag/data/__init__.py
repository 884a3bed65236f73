"""From labels to strata, to the schedule of batches, the loader and the data modules."""
