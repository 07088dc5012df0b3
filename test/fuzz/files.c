/*
 * files.c
 *	  The targets for followed files: their names and heads, and a box's listings of them.
 */
#include "postgres.h"

#include "ingest/follow/cursor.h"
#include "ingest/follow/rotation.h"
#include "targets.h"
#include "transport/files/files.h"
#include "transport/ssh/ssh.h"

#define PIECE_BYTES 100
#define READ_BYTES 50

/* A shell that says what it is given. */
typedef struct Shell
{
	Stream stream;
	Span unsaid;
} Shell;

static Shell *shell;

/* The input is a location without its first slash, a newline, and a path. */
static void
check_rotation(const char *data, size_t length)
{
	char *path = psprintf("/%s", as_text(data, length));
	const char *location = strsep(&path, "\n");
	const char *pattern = rotation_pattern(location);

	REQUIRE(strncmp(pattern, location, strlen(pattern) - 1) == 0);
	REQUIRE(strncmp(location, files_fixed_folder(location), strlen(files_fixed_folder(location))) ==
			0);
	if (path != NULL)
		rotation_role(location, path);
	if (strpbrk(location, "*?[") == NULL)
	{
		REQUIRE(rotation_role(location, location) == ROLE_LIVE);
		REQUIRE(rotation_role(location, psprintf("%s.2.gz", location)) == ROLE_GENERATION);
	}
}

/* A file is known again by its head, also from a copy that has no more. */
static void
check_head(const char *data, size_t length)
{
	Cursor cursor = {0};

	cursor_set_head(&cursor, data, (int) length, (int) length / 2);
	REQUIRE(cursor_head_matches(&cursor, data, (int) length) == (length > 0));
	REQUIRE(cursor_head_matches(&cursor, data, cursor.head_length) == (length > 0));
}

FUZZ_TARGET(rotation)
{
	check_rotation(data, length);
	check_head(data, length);
}

static void
do_nothing(Stream *stream)
{
}

static size_t
read_shell(Stream *stream, char *buffer, size_t size)
{
	size_t length = Min(shell->unsaid.length, Min(size, PIECE_BYTES));

	memcpy(buffer, shell->unsaid.data, length);
	shell->unsaid = (Span){shell->unsaid.data + length, shell->unsaid.length - length};
	return length;
}

STAND_IN(ssh_shell);

Stream *
__wrap_ssh_shell(SshHost *host, Callback wake, void *arg)
{
	static const StreamMethods methods = {do_nothing, read_shell, do_nothing, do_nothing};

	shell = stream_create(&methods, sizeof(Shell));
	shell->stream.open = true;
	return &shell->stream;
}

static void
on_answer(void *unused)
{
}

/* The input is the shell's next answer, with a ~ for the tag that the script has set. */
static Files *
files_that_answer(const char *data, size_t length)
{
	Files *files = remote_files_open(NULL, on_answer, NULL);
	const char *tag = shell->stream.output + strlen("tag=");
	StringInfo answer = makeStringInfo();

	for (size_t i = 0; i < length; i++)
	{
		if (data[i] == '~')
			appendBinaryStringInfo(answer, tag, (int) strcspn(tag, "\n"));
		else
			appendStringInfoChar(answer, data[i]);
	}
	shell->unsaid = (Span){answer->data, answer->len};
	return files;
}

FUZZ_TARGET(remote_files)
{
	Files *files = files_that_answer(data, length);
	ListCell *cell;

	files_list(files, "/log/*");
	foreach(cell, files->entries)
	{
		const FileEntry *entry = lfirst(cell);

		REQUIRE(entry->path[0] == '/' && entry->size >= 0);
		rotation_role("/log/audit.jsonl", entry->path);
	}
	files_close(files);

	files = files_that_answer(data, length);
	files_read(files, &(FileEntry){.path = "/log/a", .inode = file_identity(1, 2)}, 10, READ_BYTES);
	REQUIRE(files->data.len >= 0 && files->data.len < files->data.maxlen);
	files_close(files);
}
