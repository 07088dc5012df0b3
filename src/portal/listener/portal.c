/*
 * portal.c
 *	  The worker that listens for HTTP and gRPC.
 *
 * It runs only while it has an address, so that it costs no worker slot
 * otherwise.  The keeper starts it.  To take up a new address or certificate it
 * ends, and is started again.
 */
#include "postgres.h"

#include "storage/ipc.h"
#include "utils/memutils.h"

#include "base/allowed_file.h"
#include "base/characters.h"
#include "base/settings.h"
#include "portal/listener/grpc.h"
#include "portal/listener/listener.h"
#include "portal/listener/pool.h"
#include "portal/listener/span_exporter.h"
#include "workers/runtime/worker.h"

#define MAX_PEM_BYTES (256 * 1024)
#define LISTEN_RETRY_MS 1000

PGDLLEXPORT void crabtel_portal_main(Datum unused);

/* The address is NULL until the listener has started. */
static Listening current;
static const char *grpc_address;

static bool
read_pem(const char *path, const char *what, const char **content, Fault *fault)
{
	StringInfoData file;

	if (!secret_file_read(path, what, MAX_PEM_BYTES, &file, fault))
		return false;
	*content = file.data;
	return true;
}

/* A certificate that cannot be read never means plain HTTP. */
static bool
read_settings(Listening *listening, Fault *fault)
{
	const char *certificate = settings.tls_certificate_path;
	const char *key = settings.tls_key_path[0] != '\0' ? settings.tls_key_path : certificate;

	*listening = (Listening){.address = pstrdup(settings.listen)};
	if (certificate[0] == '\0')
		return key[0] == '\0' ||
			   fault_set(fault, FAULT_CONFIG,
						 "crabtel.tls_key_path is set without tls_certificate_path");
	return read_pem(certificate, "TLS certificate", &listening->certificate, fault) &&
		   read_pem(key, "TLS key", &listening->key, fault);
}

/* A fault shows in doctor() for as long as it lasts. */
static void
show_fault(const Fault *fault)
{
	static LoggedFaults logged;

	if (fault_equal(fault, &worker_status.last_error) ||
		(fault->code == FAULT_NONE && worker_status.last_error.code == FAULT_STORE))
		return;
	worker_status.last_error = *fault;
	if (fault->code != FAULT_NONE && fault_is_news(fault, &logged))
		ereport(LOG, errmsg("crabtel portal: %s", fault_message(fault)));
}

static void
try_to_listen(Fault *fault)
{
	MemoryContext memory =
		AllocSetContextCreate(TopMemoryContext, "crabtel listener", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	Listening wanted;

	if (read_settings(&wanted, fault) && listener_start(&wanted, fault))
		current = wanted;
	MemoryContextSwitchTo(caller);

	if (current.address == NULL)
		MemoryContextDelete(memory);
	else
		ereport(LOG, errmsg("crabtel portal is listening on %s://%s",
							current.certificate ? "https" : "http", current.address));
}

/* Returns why a listener that is wanted is not there. */
static const Fault *
keep_listening(void)
{
	static Millis not_before;
	static Fault fault;

	if (loop_now() < not_before)
		return &fault;
	not_before = loop_now() + LISTEN_RETRY_MS;
	fault.code = FAULT_NONE;

	if (settings.listen[0] != '\0' && current.address == NULL)
		try_to_listen(&fault);
	if (settings.otlp_grpc_listen[0] != '\0' && grpc_address == NULL &&
		grpc_start(settings.otlp_grpc_listen, &fault))
	{
		grpc_address = MemoryContextStrdup(TopMemoryContext, settings.otlp_grpc_listen);
		ereport(LOG, errmsg("crabtel portal is listening for OTLP over gRPC on %s", grpc_address));
	}
	return &fault;
}

static void
serve(void)
{
	/* Replies go first, so that this run of the listener sends them. */
	pool_serve();
	if (current.address != NULL)
		listener_serve();
	pool_serve();
}

static void
portal_tick(void)
{
	static const Fault starved = {
		FAULT_RESOURCES, "no worker slot is free for its queries; raise max_worker_processes"};
	const Fault *fault;
	const Fault *export_fault;

	if (!is_portal_wanted())
		proc_exit(0);
	fault = keep_listening();
	if (current.address != NULL || grpc_address != NULL)
		serve();

	export_fault = exporter_tick();
	if (fault->code == FAULT_NONE)
		fault = pool_is_starved() ? &starved : export_fault;
	show_fault(fault);
}

static void
portal_settings_changed(void)
{
	Listening wanted;
	Fault fault = {0};

	if (grpc_address != NULL && strcmp(grpc_address, settings.otlp_grpc_listen) != 0)
		proc_exit(0);
	if (current.address != NULL &&
		!(read_settings(&wanted, &fault) && same_text(wanted.address, current.address) &&
		  same_text(wanted.certificate, current.certificate) && same_text(wanted.key, current.key)))
		proc_exit(0);
}

static void
portal_stop(void)
{
	proc_exit(0);
}

void
crabtel_portal_main(Datum unused)
{
	static const Worker portal = {
		.id = WORKER_PORTAL,
		.synchronous_commit = "local",
		.tick = portal_tick,
		.settings_changed = portal_settings_changed,
		.stop = portal_stop,
	};

	worker_main(&portal);
}
