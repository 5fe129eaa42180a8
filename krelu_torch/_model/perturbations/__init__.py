"""What ``perturbation=`` and ``norm=0`` take: changes of an image that are not a ball."""
