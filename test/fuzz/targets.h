/*
 * targets.h
 *	  What each parser must make of any input.
 */
#ifndef CRABTEL_FUZZ_TARGETS_H
#define CRABTEL_FUZZ_TARGETS_H

/* A target reports a broken promise by raising an error, and need not free anything. */
typedef struct FuzzTarget
{
	const char *name;
	void (*run)(const char *data, size_t length);
} FuzzTarget;

/* Ends with one that has no name. */
extern const FuzzTarget fuzz_targets[];

#endif
