"""A snapshot and a request into a choice. It knows neither options nor models."""
