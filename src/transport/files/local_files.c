/*
 * local_files.c
 *	  Files on the database host, under crabtel.log_dirs.
 *
 * A file that was read stays open, so that its last lines can still be read
 * after it is deleted or moved away.  It stays in the listing meanwhile.
 */
#include "postgres.h"

#include <glob.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/allowed_file.h"
#include "base/id_table.h"
#include "transport/files/files.h"

/* How long a file that has stopped growing is kept open, once it is not listed. */
#define KEEP_DELETED_MS 3000
#define KEEP_MOVED_MS 60000

typedef struct OpenFile
{
	uint64 inode;
	int fd;
	char *path;
	bool is_listed;
	int64 size;
	Millis active_at;
} OpenFile;

typedef struct LocalFiles
{
	Files files;
	HTAB *open_files;
} LocalFiles;

static uint64
inode_of(const struct stat *status)
{
	return file_identity(status->st_dev, status->st_ino);
}

static FileEntry
entry_of(char *path, const struct stat *status)
{
	return (FileEntry){
		.path = path,
		.inode = inode_of(status),
		.size = status->st_size,
		.modified = (int64) status->st_mtim.tv_sec * 1000000 + status->st_mtim.tv_nsec / 1000,
	};
}

static void
close_file(LocalFiles *local, OpenFile *file)
{
	close(file->fd);
	pfree(file->path);
	hash_search(local->open_files, &file->inode, HASH_REMOVE, NULL);
}

static void
add_match(LocalFiles *local, char *path)
{
	struct stat status;
	FileEntry entry;
	OpenFile *file;

	if (stat(path, &status) != 0 || !S_ISREG(status.st_mode))
		return;

	entry = entry_of(path, &status);
	files_add_entry(&local->files, entry);
	file = hash_search(local->open_files, &entry.inode, HASH_FIND, NULL);
	if (file != NULL)
		file->is_listed = true;
}

static void
add_unlisted(LocalFiles *local, OpenFile *file)
{
	struct stat status;
	FileEntry entry;

	if (fstat(file->fd, &status) != 0 ||
		(status.st_size == file->size &&
		 loop_now() - file->active_at > (status.st_nlink == 0 ? KEEP_DELETED_MS : KEEP_MOVED_MS)))
	{
		close_file(local, file);
		return;
	}

	if (status.st_size != file->size)
		file->active_at = loop_now();
	file->size = status.st_size;

	entry = entry_of(file->path, &status);
	entry.is_deleted = status.st_nlink == 0;
	entry.is_out_of_sight = true;
	files_add_entry(&local->files, entry);
}

static void
local_list(Files *files, const char *pattern)
{
	LocalFiles *local = (LocalFiles *) files;
	char *fixed_part = files_fixed_folder(pattern);
	List *open_files;
	ListCell *cell;
	glob_t matches;

	/* Even the names outside the listed folders are none of an admin's business. */
	if (!allowed_path_check(fixed_part, LOG_DIRS, "folder", &files->refusal))
		return;
	files->has_moved = access(fixed_part, R_OK | X_OK) != 0;
	if (files->has_moved && errno != ENOENT)
	{
		fault_set(&files->refusal, FAULT_FILE, "could not read folder \"%s\": %m", fixed_part);
		return;
	}

	if (glob(pattern, GLOB_NOESCAPE, NULL, &matches) == 0)
	{
		for (size_t i = 0; i < matches.gl_pathc; i++)
			add_match(local, matches.gl_pathv[i]);
	}
	globfree(&matches);

	open_files = id_table_entries(local->open_files);
	foreach(cell, open_files)
	{
		OpenFile *file = lfirst(cell);

		if (!file->is_listed)
			add_unlisted(local, file);
		else
		{
			file->is_listed = false;
			file->size = -1;
		}
	}
}

static OpenFile *
open_file(LocalFiles *local, const FileEntry *entry)
{
	OpenFile *file = hash_search(local->open_files, &entry->inode, HASH_FIND, NULL);
	struct stat status;
	int fd;

	if (file != NULL)
		return file;

	fd = allowed_file_open(entry->path, LOG_DIRS, "file", &local->files.refusal);
	local->files.has_moved = (fd < 0 ? stat(entry->path, &status) : fstat(fd, &status)) != 0 ||
							 inode_of(&status) != entry->inode;
	if (fd >= 0 && local->files.has_moved)
		close(fd);
	if (fd < 0 || local->files.has_moved)
		return NULL;

	file = hash_search(local->open_files, &entry->inode, HASH_ENTER, NULL);
	*file = (OpenFile){.inode = entry->inode,
					   .fd = fd,
					   .path = MemoryContextStrdup(local->files.memory, entry->path),
					   .size = -1};
	return file;
}

static void
local_read(Files *files, const FileEntry *entry, int64 offset, int length)
{
	LocalFiles *local = (LocalFiles *) files;
	OpenFile *file = open_file(local, entry);
	ssize_t received;

	if (file == NULL)
		return;

	enlargeStringInfo(&files->data, length);
	received = pread(file->fd, files->data.data, length, offset);
	if (received < 0)
		fault_set(&files->refusal, FAULT_FILE, "could not read file \"%s\": %m", entry->path);
	files->data.len = (int) Max(received, 0);

	if (!entry->is_out_of_sight && !loop_has_spare_descriptors())
		close_file(local, file);
}

static void
local_release(Files *files)
{
	List *open_files = id_table_entries(((LocalFiles *) files)->open_files);
	ListCell *cell;

	foreach(cell, open_files)
		close(((OpenFile *) lfirst(cell))->fd);
}

Files *
local_files_open(void)
{
	static const FilesMethods methods = {local_list, local_read, local_release};
	LocalFiles *local = files_create(&methods, sizeof(LocalFiles));

	local->open_files = number_table_create("open files", sizeof(OpenFile), local->files.memory);
	return &local->files;
}
