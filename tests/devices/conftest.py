# Importing these, as the search for doctests would, registers the device for every other test.
collect_ignore = ["on_device.py", "simulated.py"]
