"""`promsync serve`: the schedule, triggers, `$extract`, health, metrics and the status page."""
