/*
 * allowed_file.c
 *	  Opens files, but only under the folders that a superuser has listed.
 *
 * This is what keeps crabtel_admin from reading the server's own files.  A
 * fault never tells whether something exists outside those folders.
 */
#include "postgres.h"

#include <fcntl.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/varlena.h"

#include "base/allowed_file.h"
#include "base/buffer.h"
#include "base/characters.h"

static List *
listed_folders(const char *setting)
{
	List *folders = NIL;

	SplitDirectoriesString(pstrdup(GetConfigOption(setting, false, false)), ',', &folders);
	return folders;
}

/* Is this path, which has no symbolic link in it, under a listed folder? */
static bool
is_under_listed_folder(const char *resolved, const char *setting)
{
	List *folders = listed_folders(setting);
	ListCell *cell;

	foreach(cell, folders)
	{
		char folder[PATH_MAX];

		if (realpath(lfirst(cell), folder) != NULL &&
			(strcmp(folder, "/") == 0 || path_is_prefix_of_path(folder, resolved)))
			return true;
	}
	return false;
}

/* Resolve the longest leading part of an absolute path that exists. */
static void
resolve_existing_part(const char *path, char *resolved)
{
	char *part = pstrdup(path);

	while (realpath(part, resolved) == NULL && strcmp(part, "/") != 0)
		get_parent_directory(part);
}

/* ".." could lead through a folder outside and back, and so tell whether it exists. */
static bool
check_path_form(const char *path, const char *setting, const char *what, Fault *fault)
{
	if (strlen(path) >= PATH_MAX)
		return fault_set(fault, FAULT_FILE, "the path of the %s is too long", what);
	if (strstr(psprintf("%s/", path), "/../") != NULL)
		return fault_set(fault, FAULT_FILE,
						 "%s \"%s\" is outside %s, or may be; give its path without \"..\"", what,
						 path, setting);
	return true;
}

/* A folder on the way may have been swapped for a link since the path was resolved. */
static bool
descriptor_is_at(int fd, const char *resolved)
{
	char link[32];
	char target[PATH_MAX];
	ssize_t length;

	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	length = readlink(link, target, sizeof(target));
	return length == (ssize_t) strlen(resolved) && memcmp(target, resolved, length) == 0;
}

static bool
resolve_allowed(const char *path, const char *setting, const char *what, char *resolved,
				Fault *fault)
{
	if (!check_path_form(path, setting, what, fault))
		return false;
	if (is_absolute_path(path))
		resolve_existing_part(path, resolved);
	return (resolved[0] != '\0' && is_under_listed_folder(resolved, setting)) ||
		   fault_set(
			   fault, FAULT_FILE,
			   "%s \"%s\" is outside %s; move it into a listed folder, or add its folder to the setting",
			   what, path, setting);
}

/* Is a path, which need not exist, under the folders in "setting"? */
bool
allowed_path_check(const char *path, const char *setting, const char *what, Fault *fault)
{
	char resolved[PATH_MAX] = "";

	return resolve_allowed(path, setting, what, resolved, fault);
}

/*
 * Open a regular file under the folders in "setting", or return -1 and a fault
 * that calls it "what".  The caller closes it.
 */
int
allowed_file_open(const char *path, const char *setting, const char *what, Fault *fault)
{
	char resolved[PATH_MAX] = "";
	struct stat status;
	int fd;

	if (!resolve_allowed(path, setting, what, resolved, fault))
		return -1;

	/* O_NONBLOCK: a FIFO must not hold us up before we see what it is. */
	fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
	if (fd < 0)
	{
		fault_set(fault, FAULT_FILE, "could not read %s \"%s\": %m%s", what, path,
				  errno == EACCES ? "; the account that runs PostgreSQL must be able to read it"
								  : "");
		return -1;
	}
	if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode) || !descriptor_is_at(fd, resolved))
	{
		close(fd);
		fault_set(fault, FAULT_FILE, "could not read %s \"%s\": not a regular file", what, path);
		return -1;
	}
	return fd;
}

/* Is there anything of this name, readable or not, in a folder under crabtel.secret_dirs? */
bool
secret_file_exists(const char *path)
{
	char *folder = pstrdup(path);
	char resolved[PATH_MAX];
	struct stat status;

	get_parent_directory(folder);
	return lstat(path, &status) == 0 && realpath(folder, resolved) != NULL &&
		   is_under_listed_folder(resolved, SECRET_DIRS);
}

/* Read a whole file under the folders in "setting" into a new buffer. */
bool
allowed_file_read(const char *path, const char *setting, const char *what, int max_bytes,
				  StringInfo content, Fault *fault)
{
	int fd = allowed_file_open(path, setting, what, fault);
	struct stat status;
	ssize_t length = 0;

	if (fd < 0)
		return false;

	if (fstat(fd, &status) != 0 || status.st_size > max_bytes)
		fault_set(fault, FAULT_FILE, "%s \"%s\" is larger than %d kB", what, path,
				  max_bytes / 1024);
	else
	{
		initStringInfo(content);
		enlargeStringInfo(content, (int) status.st_size);
		length = read(fd, content->data, status.st_size);
		if (length < 0)
			fault_set(fault, FAULT_FILE, "could not read %s \"%s\": %m", what, path);
		content->len = (int) Max(length, 0);
		content->data[content->len] = '\0';

		/* Some editors begin a file with a byte-order mark. */
		if (strncmp(content->data, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
			buffer_drop(content, strlen(BYTE_ORDER_MARK));
	}
	close(fd);
	return fault->code == FAULT_NONE;
}

/* SQL: each folder that a setting lists, and why the server cannot enter it. */
PG_FUNCTION_INFO_V1(crabtel_listed_folders);
Datum
crabtel_listed_folders(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	List *folders = listed_folders(text_to_cstring(PG_GETARG_TEXT_PP(0)));
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	foreach(cell, folders)
	{
		const char *folder = lfirst(cell);
		int error = access(psprintf("%s/.", folder), X_OK) == 0 ? 0 : errno;
		Datum values[] = {CStringGetTextDatum(folder), CStringGetTextDatum(strerror(error))};
		bool nulls[] = {false, error == 0};

		tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
	}
	return (Datum) 0;
}
