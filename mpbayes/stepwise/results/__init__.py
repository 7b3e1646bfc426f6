"""What a plan's result holds, and how it is checked, refined, shown and saved."""
