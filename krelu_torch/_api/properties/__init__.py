"""What ``ensure=`` takes: the properties that must hold on a region."""
