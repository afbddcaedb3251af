"""Choosing a survey: closed forms, and a search with exact forecasts."""
