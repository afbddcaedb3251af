"""Where an instrument points and when: strategies, schedules and the calendar."""
