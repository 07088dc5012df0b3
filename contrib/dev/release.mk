# Targets that record what a release promises.
