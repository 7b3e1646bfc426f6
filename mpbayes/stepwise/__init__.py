"""The general method: steps, plans and their runner. Knows no climate."""
