"""The one model of the target: a warp, the joint GP, and the members that guard against it."""
