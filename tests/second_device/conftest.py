collect_ignore_glob = ["check_*.py", "emulation.py"]  # A search for doctests would import them.
