"""Arrays to Datasets, and Datasets to reports and plots."""
