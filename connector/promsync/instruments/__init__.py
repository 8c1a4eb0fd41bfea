"""Check a Questionnaire, and compile it into an immutable scoring plan."""
