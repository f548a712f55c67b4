"""The cohort-component projection: `project` and `Stepper`."""
