"""From a run's phases to thickness maps, regions and verdicts."""
