/*
 * rotation.c
 *	  What the name of a file says about its place in a rotated log.
 */
#include "postgres.h"

#include <ctype.h>
#include <fnmatch.h>

#include "common/string.h"

#include "ingest/follow/rotation.h"

/* A pattern for the location and all that it may be rotated to: audit.jsonl gives audit*. */
char *
rotation_pattern(const char *location)
{
	const char *name = strrchr(location, '/') + 1;
	const char *dot = strrchr(name, '.');
	bool has_extension = dot != NULL && dot > name && strpbrk(dot, "*?[]") == NULL;

	return psprintf("%.*s*", (int) (has_extension ? dot - location : (long) strlen(location)),
					location);
}

static size_t
length_uncompressed(const char *path)
{
	return pg_str_endswith(path, ".gz") || pg_str_endswith(path, ".zst")
			   ? (size_t) (strrchr(path, '.') - path)
			   : strlen(path);
}

/* The path without ".gz" or ".zst", and without a number or date, such as ".1" or "-20260507". */
static char *
unrotated(const char *path)
{
	size_t length = length_uncompressed(path);
	size_t start = length;

	while (start > 0 && strchr("0123456789._-T:", path[start - 1]))
		start--;
	for (; start + 1 < length; start++)
	{
		if (strchr("._-", path[start]) && isdigit((unsigned char) path[start + 1]))
			return pnstrdup(path, start);
	}
	return pnstrdup(path, length);
}

bool
rotation_is_same_log(const char *a, const char *b)
{
	char *log_a = unrotated(a);
	char *log_b = unrotated(b);
	bool is_same = strcmp(log_a, log_b) == 0;

	pfree(log_a);
	pfree(log_b);
	return is_same;
}

static bool
matches(const char *pattern, const char *path)
{
	return fnmatch(pattern, path, FNM_PATHNAME | FNM_NOESCAPE) == 0;
}

FileRole
rotation_role(const char *location, const char *path)
{
	bool looks_rotated = strcmp(unrotated(path), path) != 0;

	if (matches(location, path))
		return looks_rotated && strcmp(location, path) != 0 ? ROLE_NAMED_OLD : ROLE_LIVE;

	if (looks_rotated && (matches(psprintf("%s[._-][0-9]*", location), path) ||
						  matches(location, pnstrdup(path, length_uncompressed(path)))))
		return ROLE_GENERATION;
	return ROLE_RELATIVE;
}
