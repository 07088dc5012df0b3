/*
 * spool.c
 *	  Reports that wait to be sent, as files in a folder.
 *
 * The server takes a report any number of times, so nothing here needs a lock.  A file
 * is named RUN.OWNER.STANDING.  The owner is a hash of the credential, so that jobs
 * which share an account do not put runs into each other's workspaces.
 */
#include "spool.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>

#include "http.h"

#define MAX_FILES 1000
#define MAX_BYTES (32 * MIB)

static const char *const standings[] = {"running", "finished", "unowned", "refused"};

typedef struct Entry
{
	char name[96];
	int64_t bytes;
	Micros written_at;
} Entry;

/* Not thread-safe at its first call. */
const char *
spool_path(void)
{
	static char *path;
	const char *home = variable("HOME");

	if (path != NULL)
		return path;
	if (variable("CRABTEL_SPOOL") != NULL)
		path = format("%s", variable("CRABTEL_SPOOL"));
	else if (variable("XDG_STATE_HOME") != NULL)
		path = format("%s/crabtel/spool", variable("XDG_STATE_HOME"));
	else if (home != NULL && access(home, W_OK) == 0)
		path = format("%s/.local/state/crabtel/spool", home);
	else
		path = format("/tmp/crabtel-spool-%d", (int) geteuid());
	return path;
}

static void
make_folders(void)
{
	char *path = format("%s/", spool_path());

	for (char *slash = path; (slash = strchr(slash + 1, '/')) != NULL;)
	{
		*slash = '\0';
		mkdir(path, 0700);
		*slash = '/';
	}
	free(path);
}

/* In /tmp someone else may have made it, to read commands or to plant reports. */
static int
open_spool(bool may_create)
{
	int folder = open(spool_path(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	struct stat status;

	if (folder < 0 && errno == ENOENT && may_create)
	{
		make_folders();
		folder = open(spool_path(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	}
	if (folder >= 0 && variable("CRABTEL_SPOOL") == NULL &&
		(fstat(folder, &status) != 0 || status.st_uid != geteuid()))
	{
		close(folder);
		errno = EPERM;
		return -1;
	}
	return folder;
}

/* FNV-1a.  32 bits tell credentials apart, and give nothing of one away. */
static uint32_t
owner(void)
{
	static const char *const by_token[] = {"CRABTEL_WORKSPACE", "CRABTEL_TOKEN", NULL};
	static const char *const by_login[] = {"CRABTEL_WORKSPACE", "PGSERVICE", "PGDATABASE", "PGUSER",
										   NULL};
	uint32_t hash = 2166136261U;

	for (const char *const *name = http_is_chosen() ? by_token : by_login; *name != NULL; name++)
	{
		const char *value = variable(*name) ? variable(*name) : "";

		for (size_t i = 0; i <= strlen(value); i++)
			hash = (hash ^ (unsigned char) value[i]) * 16777619U;
	}
	return hash;
}

static Entry
entry_for(const char *run_id, Standing standing)
{
	Entry entry = {0};

	snprintf(entry.name, sizeof(entry.name), "%.*s.%08" PRIx32 ".%s",
			 (int) Min(strcspn(run_id, "."), 32), run_id, owner(), standings[standing]);
	return entry;
}

static bool
has_standing(const Entry *entry, Standing standing)
{
	return strcmp(strrchr(entry->name, '.') + 1, standings[standing]) == 0;
}

static int
compare_ages(const void *left, const void *right)
{
	const Entry *a = left;
	const Entry *b = right;

	return (a->written_at > b->written_at) - (a->written_at < b->written_at);
}

/* Our files, oldest first.  The folder may have others. */
static Entry *
list_entries(int folder, int *count)
{
	DIR *listing = fdopendir(openat(folder, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
	Entry *entries = resize(NULL, 0, sizeof(Entry));
	const struct dirent *found;

	*count = 0;
	while (listing != NULL && (found = readdir(listing)) != NULL)
	{
		Entry entry = {0};
		struct stat status;
		int end = 0;

		sscanf(found->d_name, "run_%*32[0-9a-f].%*8[0-9a-f].%*16[a-z]%n", &end);
		if (end == 0 || found->d_name[end] != '\0' ||
			fstatat(folder, found->d_name, &status, AT_SYMLINK_NOFOLLOW) != 0 ||
			!S_ISREG(status.st_mode))
			continue;
		memcpy(entry.name, found->d_name, end);
		entry.bytes = status.st_size;
		entry.written_at = status.st_mtim.tv_sec * SECOND + status.st_mtim.tv_nsec / 1000;
		entries = resize(entries, *count + 1, sizeof(Entry));
		entries[(*count)++] = entry;
	}
	if (listing != NULL)
		closedir(listing);
	qsort(entries, *count, sizeof(Entry), compare_ages);
	return entries;
}

/* Returns false, with errno set, if it could not.  A reader sees all of the file or none. */
bool
spool_put(const char *run_id, Standing standing, const char *report)
{
	Entry entry = entry_for(run_id, standing);
	char *draft = format("%sdraft", entry.name);
	int folder = open_spool(true);
	int fd = folder < 0 ? -1
						: openat(folder, draft,
								 O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);
	bool is_kept = fd >= 0 && dprintf(fd, "%s", report) == (int) strlen(report) &&
				   renameat(folder, draft, folder, entry.name) == 0;
	int error = errno;

	if (!is_kept)
		unlinkat(folder, draft, 0);
	else if (standing != STANDING_RUNNING)
		unlinkat(folder, entry_for(run_id, STANDING_RUNNING).name, 0);
	close(fd);
	close(folder);
	free(draft);
	errno = error;
	return is_kept;
}

static void
set_standing(int folder, const Entry *entry, Standing standing)
{
	renameat(folder, entry->name, folder, entry_for(entry->name, standing).name);
}

/* Returns how many of the oldest were dropped. */
static int
trim(int folder)
{
	int count;
	Entry *entries = list_entries(folder, &count);
	int64_t bytes = 0;
	int dropped = 0;

	for (int i = count - 1; i >= 0; i--)
	{
		bytes += entries[i].bytes;
		if (count - i > MAX_FILES || bytes > MAX_BYTES)
			dropped += unlinkat(folder, entries[i].name, 0) == 0;
	}
	free(entries);
	return dropped;
}

/* A finished run could not be sent, and stays.  Returns how many older ones made room for it. */
int
spool_keep(const char *run_id, Verdict verdict)
{
	Entry entry = entry_for(run_id, STANDING_FINISHED);
	int folder = open_spool(false);
	int fd = openat(folder, entry.name, O_RDONLY | O_CLOEXEC);
	int dropped;

	fdatasync(fd);
	close(fd);
	if (verdict == VERDICT_UNAUTHORIZED || verdict == VERDICT_REFUSED)
		set_standing(folder, &entry,
					 verdict == VERDICT_REFUSED ? STANDING_REFUSED : STANDING_UNOWNED);
	dropped = trim(folder);
	close(folder);
	return dropped;
}

void
spool_remove(const char *run_id)
{
	int folder = open_spool(false);

	unlinkat(folder, entry_for(run_id, STANDING_RUNNING).name, 0);
	unlinkat(folder, entry_for(run_id, STANDING_FINISHED).name, 0);
	close(folder);
}

static bool
is_ours(const Entry *entry)
{
	return has_standing(entry, STANDING_UNOWNED) ||
		   strtoul(strchr(entry->name, '.') + 1, NULL, 16) == owner();
}

/* Returns false if it is no use to try another. */
static bool
send_entry(int folder, const Entry *entry, Answer (*send)(const char *report), Flush *flush)
{
	int fd = openat(folder, entry->name, O_RDONLY | O_NOFOLLOW | O_CLOEXEC);
	size_t length;
	char *report = fd < 0 ? NULL : read_to_end(fd, &length);
	Answer answer;

	/* Another call has sent it meanwhile. */
	close(fd);
	if (report == NULL)
		return true;

	answer = send(report);
	free(report);
	if (answer.verdict == VERDICT_DONE)
	{
		unlinkat(folder, entry->name, 0);
		flush->sent++;
	}
	else if (answer.verdict == VERDICT_REFUSED)
	{
		set_standing(folder, entry, STANDING_REFUSED);
		flush->refused++;
	}
	else
		flush->waiting++;

	if (answer.verdict != VERDICT_DONE && flush->problem == NULL)
		flush->problem = answer.text;
	else
		free(answer.text);
	return answer.verdict == VERDICT_DONE || answer.verdict == VERDICT_REFUSED;
}

/* Oldest first.  "except_run" may be NULL.  With "takes_all", also those of others and the refused.
 */
Flush
spool_flush(Answer (*send)(const char *report), const char *except_run, bool takes_all,
			Micros deadline)
{
	int folder = open_spool(false);
	Flush flush = {0};
	bool may_send = true;
	int count;
	Entry *entries = list_entries(folder, &count);

	for (const Entry *entry = entries; entry < entries + count; entry++)
	{
		if (strstr(entry->name, "draft") != NULL ||
			(except_run != NULL && strncmp(entry->name, except_run, strlen(except_run)) == 0) ||
			(!takes_all && has_standing(entry, STANDING_REFUSED)))
			continue;
		if (!takes_all && !is_ours(entry))
			flush.foreign++;
		else if (may_send && monotonic_time() < deadline)
			may_send = send_entry(folder, entry, send, &flush);
		else
			flush.waiting++;
	}
	free(entries);
	close(folder);
	return flush;
}
