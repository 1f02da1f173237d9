"""What users ask for, as pydantic models."""
