"""Going past the paper: designing a better occluder, and trials of finding one."""
