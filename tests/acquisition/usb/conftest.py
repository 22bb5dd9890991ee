from simulators.usb import is_preloaded

# `test_preloaded.py` runs these in a process of their own.
collect_ignore = [] if is_preloaded() else ["preloaded"]
