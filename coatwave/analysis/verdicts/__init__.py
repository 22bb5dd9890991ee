"""What `judging` rests on: spots, rules, and a second look at pixels without a thickness."""
