"""The page that leads from a cold rig to a first map.

The main thread has the devices (`workflow`), the server's threads answer the page (`web`), and
they meet at the `desk`. Changes gather in a `draft` of recipe and rig until they are saved.
"""
