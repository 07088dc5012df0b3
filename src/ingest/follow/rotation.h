/*
 * rotation.h
 *	  What the name of a file says about its place in a rotated log.
 */
#ifndef CRABTEL_ROTATION_H
#define CRABTEL_ROTATION_H

typedef enum FileRole
{
	ROLE_LIVE,		 /* the location names it */
	ROLE_NAMED_OLD,	 /* likewise, but it looks rotated: audit.jsonl.1 for audit* */
	ROLE_GENERATION, /* a rotated form of a name that matches: audit.jsonl.2.gz */
	ROLE_RELATIVE,	 /* only similar, so it is read only if it continues what we were reading */
} FileRole;

extern char *rotation_pattern(const char *location);
extern bool rotation_is_same_log(const char *a, const char *b);
extern FileRole rotation_role(const char *location, const char *path);

#endif
