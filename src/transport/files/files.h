/*
 * files.h
 *	  Lists and reads files, on the database host or through a lease's shell.
 *
 * One request is under way at a time.  Its answer is there once "busy" is
 * false, and lasts until the next request.
 */
#ifndef CRABTEL_FILES_H
#define CRABTEL_FILES_H

#include "lib/stringinfo.h"
#include "nodes/pg_list.h"

#include "base/event_loop.h"
#include "base/fault.h"
#include "transport/ssh/ssh_host.h"

#define MAX_LISTED_FILES 10000

typedef struct FileEntry
{
	char *path;
	uint64 inode;
	int64 size;
	int64 modified;		  /* in any unit */
	bool is_deleted;	  /* but we still have it open */
	bool is_out_of_sight; /* likewise, or moved where the pattern does not reach */
} FileEntry;

typedef struct Files Files;

typedef struct FilesMethods
{
	void (*list)(Files *files, const char *pattern);
	void (*read)(Files *files, const FileEntry *file, int64 offset, int length);
	/* Give back all but memory. */
	void (*release)(Files *files);
} FilesMethods;

struct Files
{
	const FilesMethods *methods;
	MemoryContext memory; /* holds this struct */
	MemoryContext answer_memory;
	bool busy;
	Fault fault; /* nothing more can be done with this */

	List *entries;		 /* the answer to list(): FileEntry of regular files */
	StringInfoData data; /* the answer to read(); short at the end of the file */
	bool has_moved;		 /* instead: the path no longer leads to that file, or to a folder */
	Fault refusal;		 /* instead: why this one request failed */
};

extern Files *local_files_open(void);
extern Files *remote_files_open(SshHost *host, Callback answered, void *arg);

extern void files_list(Files *files, const char *pattern);
extern void files_read(Files *files, const FileEntry *file, int64 offset, int length);
extern void files_close(Files *files);

/* For implementations. */
extern void *files_create(const FilesMethods *methods, size_t size);
extern void files_add_entry(Files *files, FileEntry entry);
extern char *files_fixed_folder(const char *pattern);

/* A glob may span file systems, whose inode numbers collide. */
static inline uint64
file_identity(uint64 device, uint64 inode)
{
	return inode ^ (device << 44);
}

#endif
