/*
 * remote_files.c
 *	  Files on a lease, through its shell, with stat, tail and head.
 *
 * An answer stands between two lines that hold a random tag, and the second has
 * the command's exit status.  The box is untrusted, so its size is bounded.
 */
#include "postgres.h"

#include <sys/stat.h>

#include "common/pg_prng.h"

#include "base/settings.h"
#include "transport/files/files.h"
#include "transport/ssh/ssh.h"

#define MAX_NOISE_BYTES (256 * 1024)
#define MAX_LISTING_BYTES (8 * 1024 * 1024)
#define MAX_PATH_BYTES 2048

/* Exit statuses, as the script gives them. */
#define STATUS_NO_TOOLS '3'
#define STATUS_MISSING '4'
#define STATUS_UNREADABLE '5'
#define STATUS_NOT_LISTED '6'

/*
 * stat gives 1 for a file that has gone.  If it could not run, all would look deleted.
 * The inode comes from the open file, so a rename cannot slip in between.
 */
/* clang-format off */
static const char script[] =
	"exec 2>/dev/null; LC_ALL=C; export LC_ALL\n"
	"list() {\n"
	"  for tool in stat tail head; do command -v $tool >/dev/null || return 3; done\n"
	"  [ -d \"$1\" ] || return 4\n"
	"  [ -r \"$1\" -a -x \"$1\" ] || return 5\n"
	"  shift; stat -L -c '%f %d %i %s %Y %n' \"$@\"; [ $? -le 1 ] || return 6\n"
	"}\n"
	"part() {\n"
	"  [ -r \"$1\" ] || ! [ -f \"$1\" ] || return 5\n"
	"  [ -f \"$1\" ] || return 4\n"
	"  { stat -L -c '%d %i %s' /proc/self/fd/0 && tail -c +$2 | head -c $3; } <\"$1\" || return 4\n"
	"}\n"
	"ask() { printf '\\n%s\\n' $tag; \"$@\" </dev/null; printf '\\n%s %s\\n' $tag $?; }\n";
/* clang-format on */

typedef struct RemoteFiles
{
	Files files;
	Stream *shell;
	Callback answered;
	void *arg;
	Timer deadline;
	char opening[24]; /* "\nTAG\n" */

	/* The request under way */
	char *path;
	uint64 inode;
	int64 offset;
	bool is_listing;
	int max_bytes;
	int unasked_bytes;
} RemoteFiles;

/* Reads "DEVICE INODE", and moves past it. */
static uint64
read_inode(char **text)
{
	uint64 device = strtou64(*text, text, 10);

	return file_identity(device, strtou64(*text, text, 10));
}

static void
read_listing(RemoteFiles *remote, char *text)
{
	char *rest;

	for (char *line = strtok_r(text, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest))
	{
		unsigned long mode = strtoul(line, &line, 16);
		FileEntry entry = {.inode = read_inode(&line)};

		entry.size = strtoi64(line, &line, 10);
		entry.modified = strtoi64(line, &line, 10);
		entry.path = line + 1;
		if (S_ISREG(mode) && strncmp(line, " /", 2) == 0 && strlen(line) <= MAX_PATH_BYTES &&
			entry.size >= 0)
			files_add_entry(&remote->files, entry);
	}
}

static void
read_part(RemoteFiles *remote, char *body, char *end)
{
	StringInfo data = &remote->files.data;
	uint64 inode = read_inode(&body);
	int64 size = strtoi64(body, &body, 10);

	remote->files.has_moved = inode != remote->inode || *body != '\n';
	if (remote->files.has_moved)
		return;

	data->len = (int) (end - body - 1);
	memmove(data->data, body + 1, data->len);

	/* A pipe hides that tail failed, and a file that seemed truncated would be read again. */
	if (data->len < remote->max_bytes && size > remote->offset + data->len)
		fault_set(&remote->files.refusal, FAULT_FILE,
				  "could not read \"%s\": tail and head gave less than the file holds",
				  remote->path);
}

/* Returns true if what has come is a whole answer. */
static bool
read_answer(RemoteFiles *remote)
{
	Files *files = &remote->files;
	size_t tag_length = strlen(remote->opening) - 1;
	size_t closing_length = tag_length + strlen(" 0\n");
	char *closing;
	char *body;
	char status;

	if ((size_t) files->data.len < closing_length)
		return false;
	closing = files->data.data + files->data.len - closing_length;
	if (memcmp(closing, remote->opening, tag_length) != 0 || closing[tag_length] != ' ')
		return false;
	body = memmem(files->data.data, closing - files->data.data, remote->opening, tag_length + 1);
	if (body == NULL)
		return false;

	body += tag_length + 1;
	status = closing[tag_length + 1];
	*closing = '\0';

	if (status == STATUS_NO_TOOLS)
		fault_set(&files->refusal, FAULT_FILE, "the box lacks one of stat, tail and head");
	else if (status == STATUS_UNREADABLE)
		fault_set(
			&files->refusal, FAULT_FILE,
			"could not read \"%s\": Permission denied; the lease's ssh_user must be able to read it",
			remote->path);
	else if (status == STATUS_NOT_LISTED)
		fault_set(&files->refusal, FAULT_FILE,
				  "stat failed on the box; the matching names may be too long for one command");
	else if (status == STATUS_MISSING)
		files->has_moved = true;
	else if (remote->is_listing)
		read_listing(remote, body);
	else
		read_part(remote, body, closing);
	return true;
}

static void
take_output(RemoteFiles *remote, const char *data, size_t length)
{
	Files *files = &remote->files;

	if (files->busy ? files->data.len > remote->max_bytes + MAX_NOISE_BYTES
					: remote->unasked_bytes > MAX_NOISE_BYTES)
		fault_set(&remote->shell->fault, FAULT_BAD_OUTPUT,
				  "the box sends more than was asked for; check its login scripts");
	else if (!files->busy)
		remote->unasked_bytes += (int) length;
	else
	{
		appendBinaryStringInfo(&files->data, data, (int) length);
		files->busy = !read_answer(remote);
	}
}

static void
on_news(void *arg)
{
	RemoteFiles *remote = arg;
	Files *files = &remote->files;
	bool was_busy = files->busy;
	char buffer[32768];
	size_t length;

	while ((length = stream_read(remote->shell, buffer, sizeof(buffer))) > 0)
	{
		take_output(remote, buffer, length);

		/* A slow link may take its time, as long as it moves. */
		timer_set(&remote->deadline, loop_now() + settings.sample_timeout_ms);
	}

	/* Closed at once: a failed stream is not read, and its socket would stay ready. */
	if (stream_failed(remote->shell))
	{
		files->fault = remote->shell->fault;
		files->busy = false;
		stream_close(remote->shell);
		remote->shell = NULL;
	}
	if (!files->busy)
		timer_cancel(&remote->deadline);
	if (remote->shell == NULL || (was_busy && !files->busy))
		remote->answered(remote->arg);
}

static void
on_deadline(void *arg)
{
	RemoteFiles *remote = arg;

	if (!remote->shell->open)
		stream_time_out(remote->shell);
	fault_set(&remote->shell->fault, FAULT_TIMEOUT,
			  "timeout while reading files; the box is frozen, overloaded or cut off");
	on_news(remote);
}

static void
ask(RemoteFiles *remote, const char *path, const char *command, int max_bytes)
{
	remote->path = MemoryContextStrdup(remote->files.answer_memory, path);
	remote->max_bytes = max_bytes;
	remote->unasked_bytes = 0;
	remote->files.busy = true;
	timer_set(&remote->deadline,
			  loop_now() + (Millis) settings.sample_timeout_ms * (remote->shell->open ? 1 : 2));
	stream_write(remote->shell, command, strlen(command));
	on_news(remote);
}

/* Quote for sh all but the characters in "special". */
static char *
quote(const char *text, const char *special)
{
	StringInfoData quoted;

	initStringInfo(&quoted);
	for (const char *c = text; *c != '\0'; c++)
	{
		if (!strchr(special, *c))
			appendStringInfoChar(&quoted, '\\');
		appendStringInfoChar(&quoted, *c);
	}
	return quoted.data;
}

static void
remote_list(Files *files, const char *pattern)
{
	RemoteFiles *remote = (RemoteFiles *) files;
	char *folder = files_fixed_folder(pattern);

	remote->is_listing = true;
	ask(remote, folder, psprintf("ask list %s %s\n", quote(folder, "/"), quote(pattern, "/*?[]!-")),
		MAX_LISTING_BYTES);
}

static void
remote_read(Files *files, const FileEntry *file, int64 offset, int length)
{
	RemoteFiles *remote = (RemoteFiles *) files;

	remote->is_listing = false;
	remote->inode = file->inode;
	remote->offset = offset;
	ask(remote, file->path,
		psprintf("ask part %s " INT64_FORMAT " %d\n", quote(file->path, "/"), offset + 1, length),
		length);
}

static void
remote_release(Files *files)
{
	RemoteFiles *remote = (RemoteFiles *) files;

	timer_cancel(&remote->deadline);
	if (remote->shell != NULL)
		stream_close(remote->shell);
}

/* "answered" is called when a request ends or the link fails; it must not close the files. */
Files *
remote_files_open(SshHost *host, Callback answered, void *arg)
{
	static const FilesMethods methods = {remote_list, remote_read, remote_release};
	RemoteFiles *remote = files_create(&methods, sizeof(RemoteFiles));
	char *tag = psprintf("%016llx", (unsigned long long) pg_prng_uint64(&pg_global_prng_state));
	char *preamble = psprintf("tag=%s\n%s", tag, script);

	snprintf(remote->opening, sizeof(remote->opening), "\n%s\n", tag);
	remote->answered = answered;
	remote->arg = arg;
	remote->deadline = (Timer){.fire = on_deadline, .arg = remote};
	remote->shell = ssh_shell(host, on_news, remote);
	stream_write(remote->shell, preamble, strlen(preamble));
	return &remote->files;
}
