"""System identification: the vehicle model fitted to logged drives."""
