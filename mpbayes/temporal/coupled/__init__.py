"""Sites that follow their own past, and that of the field's leading modes."""
