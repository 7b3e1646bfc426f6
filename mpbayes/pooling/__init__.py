"""Borrowing strength between sites, as a stage of any plan."""
