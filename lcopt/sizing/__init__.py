"""The least battery, harvest or time that is enough, offline or for a policy."""
