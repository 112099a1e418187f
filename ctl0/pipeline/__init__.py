"""From a scan to an image: check the settings, plan a recipe, and run it."""
