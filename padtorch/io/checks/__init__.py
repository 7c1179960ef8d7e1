"""How a file may mislead. `table.py` lists the checks, and the other files hold their tests."""
