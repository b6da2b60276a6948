"""Layer 3: fitting on arrays. Pure, jittable and vmappable, with status returned as arrays."""
