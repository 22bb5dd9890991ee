"""A camera behind a real GenTL producer, for testing through harvesters. POSIX only."""

from simulators.producer.camera import Acquisition, VirtualCamera, build, film_noise

__all__ = ["Acquisition", "VirtualCamera", "build", "film_noise"]
