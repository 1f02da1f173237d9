"""What users get back, as pydantic models."""
