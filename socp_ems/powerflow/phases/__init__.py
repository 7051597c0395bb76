"""The power flow, readings and limits of a network whose phases differ."""
