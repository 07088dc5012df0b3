/*
 * files.c
 *	  What local and remote files share.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "transport/files/files.h"

/* Allocate a zeroed struct of "size" bytes that begins with a Files. */
void *
files_create(const FilesMethods *methods, size_t size)
{
	MemoryContext memory =
		AllocSetContextCreate(TopMemoryContext, "crabtel files", ALLOCSET_SMALL_SIZES);
	Files *files = MemoryContextAllocZero(memory, size);

	files->methods = methods;
	files->memory = memory;
	files->answer_memory = AllocSetContextCreate(memory, "answer", ALLOCSET_DEFAULT_SIZES);
	return files;
}

static void
forget_answer(Files *files)
{
	MemoryContext caller = MemoryContextSwitchTo(files->answer_memory);

	MemoryContextReset(files->answer_memory);
	initStringInfo(&files->data);
	files->entries = NIL;
	files->has_moved = false;
	files->refusal.code = FAULT_NONE;
	MemoryContextSwitchTo(caller);
}

void
files_list(Files *files, const char *pattern)
{
	forget_answer(files);
	files->methods->list(files, pattern);
}

void
files_read(Files *files, const FileEntry *file, int64 offset, int length)
{
	forget_answer(files);
	files->methods->read(files, file, offset, length);
}

void
files_add_entry(Files *files, FileEntry entry)
{
	MemoryContext caller = MemoryContextSwitchTo(files->answer_memory);

	/* Part of a listing would make the other files look deleted. */
	if (list_length(files->entries) == MAX_LISTED_FILES)
		fault_set(&files->refusal, FAULT_FILE, "more than %d files match, which is the limit",
				  MAX_LISTED_FILES);
	else
	{
		entry.path = pstrdup(entry.path);
		files->entries =
			lappend(files->entries, memcpy(palloc(sizeof(entry)), &entry, sizeof(entry)));
	}
	MemoryContextSwitchTo(caller);
}

/* The folder that a pattern names before its first wildcard, with the last slash. */
char *
files_fixed_folder(const char *pattern)
{
	char *folder = pnstrdup(pattern, strcspn(pattern, "*?["));

	*(strrchr(folder, '/') + 1) = '\0';
	return folder;
}

void
files_close(Files *files)
{
	files->methods->release(files);
	MemoryContextDelete(files->memory);
}
