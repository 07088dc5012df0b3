/*
 * settings.c
 *	  The crabtel.* configuration parameters.
 *
 * None may be PGC_POSTMASTER: the server refuses to define those in a library
 * that was not preloaded.
 */
#include "postgres.h"

#include <limits.h>

#include "datatype/timestamp.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/varlena.h"

#include "base/settings.h"

#define MS_PER_SECOND 1000
#define MS_PER_DAY (SECS_PER_DAY * MS_PER_SECOND)

Settings settings;

/* Accept only a list of absolute paths. */
static bool
check_folder_list(char **value, void **extra, GucSource source)
{
	List *folders;
	ListCell *cell;

	if (!SplitDirectoriesString(pstrdup(*value), ',', &folders))
	{
		GUC_check_errdetail("The value must be a comma-separated list of folders.");
		return false;
	}
	foreach(cell, folders)
	{
		const char *folder = lfirst(cell);

		if (!is_absolute_path(folder))
		{
			GUC_check_errdetail("\"%s\" is not an absolute path.", folder);
			return false;
		}
	}
	return true;
}

/* Take "host:port" or "[IPv6 address]:port" apart.  Returns false if it is neither. */
bool
split_address(const char *address, char **host, char **port)
{
	char *colon;
	char *end;
	long number;

	*host = pstrdup(address);
	colon = strrchr(*host, ':');
	if (colon == NULL || colon == *host)
		return false;
	*colon = '\0';
	*port = colon + 1;

	if (**host == '[' && colon[-1] == ']')
	{
		colon[-1] = '\0';
		++*host;
	}
	else if (strchr(*host, ':') != NULL)
		return false;

	number = strtol(*port, &end, 10);
	return *end == '\0' && number >= 1 && number <= PG_UINT16_MAX;
}

static bool
check_address(char **value, void **extra, GucSource source)
{
	char *host;
	char *port;

	if (**value == '\0' || split_address(*value, &host, &port))
		return true;
	GUC_check_errdetail(
		"The value must be host:port, such as 127.0.0.1:8080, 0.0.0.0:8080 or [::1]:8080.");
	return false;
}

static void
define_sampling(void)
{
	DefineCustomStringVariable("crabtel.database", "Database in which the workers run.", NULL,
							   &settings.database, "postgres", PGC_SIGHUP, GUC_IS_NAME, NULL, NULL,
							   NULL);
	DefineCustomIntVariable("crabtel.sample_interval", "Time between two samples of a lease.", NULL,
							&settings.sample_interval_ms, 15 * MS_PER_SECOND, 100, MS_PER_DAY,
							PGC_SIGHUP, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomIntVariable("crabtel.sample_timeout", "Time allowed for a login or for a sample.",
							NULL, &settings.sample_timeout_ms, 5 * MS_PER_SECOND, 10, MS_PER_DAY,
							PGC_SIGHUP, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomIntVariable("crabtel.process_interval",
							"Time between two samples of a sandbox's process.", NULL,
							&settings.process_interval_ms, 10 * MS_PER_SECOND, 100, MS_PER_DAY,
							PGC_SIGHUP, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomIntVariable("crabtel.ring_size", "Samples kept per lease and per run.", NULL,
							&settings.ring_size, 60, 1, 100000, PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomIntVariable("crabtel.frame_ring", "How long the frames of a job are kept in full.",
							NULL, &settings.frame_ring_seconds, 10 * SECS_PER_MINUTE, 1, INT_MAX,
							PGC_SIGHUP, GUC_UNIT_S, NULL, NULL, NULL);
	DefineCustomIntVariable("crabtel.maintenance_interval",
							"How often the keeper runs rollup() and expire().", "0 is never.",
							&settings.maintenance_interval_ms, SECS_PER_MINUTE * MS_PER_SECOND, 0,
							MS_PER_DAY, PGC_SIGHUP, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomIntVariable("crabtel.alert_interval", "How often the keeper evaluates alerts.",
							"0 is never.", &settings.alert_interval_ms, 15 * MS_PER_SECOND, 0,
							MS_PER_DAY, PGC_SIGHUP, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomIntVariable(
		"crabtel.run_lost_after", "Silence after which a run of the crabtel command is lost.",
		"The command reports every 10 seconds.", &settings.run_lost_after_ms, 45 * MS_PER_SECOND,
		100, MS_PER_DAY, PGC_SIGHUP, GUC_UNIT_MS, NULL, NULL, NULL);
}

/* These change only what a session is shown, so anyone may set them. */
static void
define_display(void)
{
	DefineCustomIntVariable("crabtel.stale_after", "Age past which a sample shows as stale.", NULL,
							&settings.stale_after_seconds, 10 * SECS_PER_MINUTE, 1, INT_MAX,
							PGC_USERSET, GUC_UNIT_S, NULL, NULL, NULL);
	DefineCustomRealVariable("crabtel.pill_percent", "Memory or disk use that earns a pill.", NULL,
							 &settings.pill_percent, 85, 0, 100, PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomRealVariable("crabtel.pill_load", "One-minute load that earns a pill.", NULL,
							 &settings.pill_load, 16, 0, INT_MAX, PGC_USERSET, 0, NULL, NULL, NULL);
}

static void
define_access(void)
{
	DefineCustomStringVariable(
		"crabtel.secret_dirs", "Folders from which keys and tokens may be read.", NULL,
		&settings.secret_dirs, "", PGC_SIGHUP, GUC_LIST_INPUT, check_folder_list, NULL, NULL);
	DefineCustomStringVariable("crabtel.log_dirs", "Folders from which data files may be read.",
							   NULL, &settings.log_dirs, "", PGC_SIGHUP, GUC_LIST_INPUT,
							   check_folder_list, NULL, NULL);
}

static void
define_portal(void)
{
	DefineCustomStringVariable("crabtel.listen", "host:port of the portal and the HTTP API.",
							   "Empty turns them off.", &settings.listen, "", PGC_SIGHUP, 0,
							   check_address, NULL, NULL);
	DefineCustomStringVariable("crabtel.tls_certificate_path",
							   "PEM file with the portal's certificate chain.",
							   "Empty means plain HTTP.", &settings.tls_certificate_path, "",
							   PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomStringVariable("crabtel.tls_key_path", "PEM file with that certificate's key.",
							   "Empty if the certificate's file has it.", &settings.tls_key_path,
							   "", PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomIntVariable(
		"crabtel.portal_workers", "Most processes that run the portal's queries.", NULL,
		&settings.portal_workers, 3, 1, MAX_PORTAL_WORKERS, PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomIntVariable("crabtel.portal_timeout",
							"Time allowed for the queries of one request.", NULL,
							&settings.portal_timeout_ms, 10 * MS_PER_SECOND, 10, MS_PER_DAY,
							PGC_SIGHUP, GUC_UNIT_MS, NULL, NULL, NULL);
}

static bool
check_endpoint(char **value, void **extra, GucSource source)
{
	if (**value == '\0' || ((strncmp(*value, "http://", strlen("http://")) == 0 ||
							 strncmp(*value, "https://", strlen("https://")) == 0) &&
							strpbrk(*value, "@?# ") == NULL))
		return true;
	GUC_check_errdetail("The value must be an http:// or https:// URL without a user or a query.");
	return false;
}

static void
define_traces(void)
{
	DefineCustomStringVariable("crabtel.otlp_grpc_listen",
							   "host:port that takes OTLP traces over plaintext gRPC.",
							   "Empty turns it off.", &settings.otlp_grpc_listen, "", PGC_SIGHUP, 0,
							   check_address, NULL, NULL);
	DefineCustomStringVariable("crabtel.otlp_endpoint",
							   "URL of an OTLP/HTTP collector for crabtel's own spans.",
							   "Empty means that none are made.", &settings.otlp_endpoint, "",
							   PGC_SIGHUP, 0, check_endpoint, NULL, NULL);
	DefineCustomStringVariable("crabtel.otlp_token_path",
							   "File with a bearer token for that collector.", NULL,
							   &settings.otlp_token_path, "", PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomStringVariable(
		"crabtel.otlp_ca_path", "PEM file with the authorities to trust for that collector.",
		"Empty means the system's.", &settings.otlp_ca_path, "", PGC_SIGHUP, 0, NULL, NULL, NULL);
}

void
settings_define(void)
{
	define_sampling();
	define_display();
	define_access();
	define_portal();
	define_traces();
	MarkGUCPrefixReserved("crabtel");
}

/* SQL: current_setting(), for a session that may not have loaded this library yet. */
PG_FUNCTION_INFO_V1(crabtel_setting);
Datum
crabtel_setting(PG_FUNCTION_ARGS)
{
	char *name = psprintf("crabtel.%s", text_to_cstring(PG_GETARG_TEXT_PP(0)));

	PG_RETURN_TEXT_P(cstring_to_text(GetConfigOptionByName(name, NULL, false)));
}
