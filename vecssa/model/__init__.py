"""What a network is: formulas, reactions, events and space. Nothing here is random."""
