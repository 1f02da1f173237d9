"""The `auto` method. `course.py` puts the stages in order: survey, noise, climb, aim, rounds."""
