"""The `auto` method. `course.py` puts the stages in order: survey, guide, noise, climb, aim, rounds."""
