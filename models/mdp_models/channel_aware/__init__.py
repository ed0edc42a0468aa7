"""Dedhia and Moharir, "You Snooze, You Lose: Minimizing Channel-Aware Age of Information"."""
