/*
 * allowed_file.h
 *	  Opens files, but only under the folders that a superuser has listed.
 */
#ifndef CRABTEL_ALLOWED_FILE_H
#define CRABTEL_ALLOWED_FILE_H

#include "lib/stringinfo.h"

#include "base/fault.h"

#define SECRET_DIRS "crabtel.secret_dirs"
#define LOG_DIRS "crabtel.log_dirs"

extern bool allowed_path_check(const char *path, const char *setting, const char *what,
							   Fault *fault);
extern int allowed_file_open(const char *path, const char *setting, const char *what, Fault *fault);
extern bool secret_file_exists(const char *path);
extern bool allowed_file_read(const char *path, const char *setting, const char *what,
							  int max_bytes, StringInfo content, Fault *fault);

static inline bool
secret_file_read(const char *path, const char *what, int max_bytes, StringInfo content,
				 Fault *fault)
{
	return allowed_file_read(path, SECRET_DIRS, what, max_bytes, content, fault);
}

#endif
