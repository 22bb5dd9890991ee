"""Pictures, reports and exports of a run."""
