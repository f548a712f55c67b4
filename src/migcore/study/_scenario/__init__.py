"""From rates and a scenario to the arguments of `project`."""
