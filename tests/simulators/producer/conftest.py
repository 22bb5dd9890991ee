from tests.simulators.producer.fixtures import cti  # noqa: F401
