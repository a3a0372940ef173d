"""The split-propensity coupling (thesis Algorithms 3.1, 3.2, 4.2 and 6.1), with a loop for each kind of pair."""
