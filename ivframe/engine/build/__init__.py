"""The steps from prepared rows to a sample: levels, Gram matrix, absorbed effects and basis."""
