"""Where other cars may be next, and the room that the track leaves."""
