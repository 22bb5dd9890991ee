"""HTTP, OPC UA and Modbus TCP. Each only translates to and from the `Board`."""
