"""f1tenth_gym's names for a vehicle's parameters."""

# Each with its field of VehicleParams. `a_max` limits braking there too.
GYM_PARAMETERS = {
    "mu": "friction",
    "C_Sf": "stiffness_front",
    "C_Sr": "stiffness_rear",
    "lf": "cog_to_front",
    "lr": "cog_to_rear",
    "h": "cog_height",
    "m": "mass",
    "I": "inertia",
    "s_max": "max_steering",
    "sv_max": "max_steering_rate",
    "v_switch": "switching_speed",
    "a_max": "max_acceleration",
    "v_min": "min_speed",
    "v_max": "max_speed",
    "width": "width",
    "length": "length",
}
# Lower limits, each with the field whose negative it is here.
GYM_MIRRORED = {"s_min": "max_steering", "sv_min": "max_steering_rate"}
