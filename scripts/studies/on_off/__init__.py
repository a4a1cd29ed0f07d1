"""On/off and stepped actuators, beside a thermostat."""
