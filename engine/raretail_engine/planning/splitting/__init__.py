"""The plan for paths that end at times of their own. `course.py` puts its stages in order."""
