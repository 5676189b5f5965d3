"""How accurate a density is: its measured error, its warnings, and meeting a tolerance."""
