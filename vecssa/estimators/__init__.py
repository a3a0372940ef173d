"""From samples to answers: statistics, moments, allocation, ladders, plans and controls."""
