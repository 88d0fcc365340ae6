"""The car: parameters, single-track model, tyres and actuators."""
