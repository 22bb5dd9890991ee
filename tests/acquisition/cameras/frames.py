import numpy as np


def scene(device, seed=0, bits=14):
    return np.random.default_rng(seed).integers(0, 2**bits, device.shape, dtype=np.uint16)


def play(camera, device, fates):
    """One acquisition. Each letter is a frame: . arrives, L is lost, I is incomplete."""
    camera.start()
    try:
        for index, fate in enumerate(fates):
            time = 100 + index / 200
            device.send(scene(device, index), time, lost=fate == "L", incomplete=fate == "I")
        return [camera.read(10) for _ in range(fates.count("."))]
    finally:
        camera.stop()


def numbers(camera, device, fates):
    return [frame.number for frame in play(camera, device, fates)]


def settings_of(device):
    """Every value that the camera keeps; a command or a status keeps none."""
    commands = ("AcquisitionStart", "AcquisitionStop", "NUCAction", "Calibrate", "WaitingFor")
    return {name: value for name, value in device.nodes.items() if not name.startswith(commands)}
