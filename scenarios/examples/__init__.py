"""The built-in scenarios. `quietzone copy NAME FILE.py` makes a copy to edit."""
