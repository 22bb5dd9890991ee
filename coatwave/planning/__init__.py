"""Before any light is on: can a stack be measured on a rig, how well, and with which bursts."""
