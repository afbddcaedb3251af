"""Schedules, responses, visibilities and the engine that observes."""
