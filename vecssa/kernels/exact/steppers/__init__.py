"""Ways to make a block's next exact ticks. All have the same law; each is fastest somewhere."""
