/*
 * secrets.c
 *	  The target for the files under crabtel.secret_dirs, and for a box's host key.
 */
#include "postgres.h"

#include "base/allowed_file.h"
#include "targets.h"
#include "transport/http/http_call.h"
#include "transport/ssh/ssh_host_key.h"
#include "transport/ssh/ssh_login.h"

/* What every file holds, and what the box shows as its key. */
static Span input;

STAND_IN(allowed_file_read);
STAND_IN(libssh2_session_hostkey);
STAND_IN(transfer_has_spare_descriptors);
STAND_IN(curl_slist_append);

bool
__wrap_allowed_file_read(const char *path, const char *setting, const char *what, int max_bytes,
						 StringInfo content, Fault *fault)
{
	int size = (int) input.length + 1;

	*content = (StringInfoData){.data = palloc0(size), .len = size - 1, .maxlen = size};
	memcpy(content->data, input.data, input.length);
	return true;
}

const char *
__wrap_libssh2_session_hostkey(LIBSSH2_SESSION *session, size_t *length, int *type)
{
	*length = input.length;
	return input.data;
}

/* This ends a request once it is prepared, so nothing is dialled. */
bool
__wrap_transfer_has_spare_descriptors(Fault *fault)
{
	return false;
}

struct curl_slist *
__wrap_curl_slist_append(struct curl_slist *headers, const char *header)
{
	REQUIRE(strpbrk(header, "\r\n") == NULL);
	return __real_curl_slist_append(headers, header);
}

static void
on_new_host_key(void)
{
}

static void
check_host_keys(SshHost *host)
{
	Stream carrier = {.memory = CurrentMemoryContext};
	SshSession session = {0};
	KnownKeys known = {0};

	ssh_session_create(&session, &carrier);
	if (host_key_prepare(&known, session.handle, host, 2222, &(Fault){0}))
		REQUIRE(known.trusted != NIL);
	host_key_verify(&known, session.handle, host, &(Fault){0});
	host_key_explain_no_match(&known, host, &(Fault){0});
	ssh_session_destroy(&session);
}

static void
prepare_request(HttpRequest request)
{
	HttpCall call = {0};

	request.url = "http://127.0.0.1:1/";
	REQUIRE(!http_start(&call, &request));
}

FUZZ_TARGET(secrets)
{
	SshHost host = {.memory = CurrentMemoryContext,
					.name = "box",
					.address = "Box",
					.user = "me",
					.key_path = "/key",
					.passphrase_path = "/passphrase",
					.known_hosts_path = "/known_hosts",
					.on_new_host_key = on_new_host_key};
	Identity identity = {0};

	input = (Span){data, length};
	check_host_keys(&host);
	identity_load(&identity, &host, &(Fault){0});
	identity_erase(&identity);
	prepare_request((HttpRequest){.token_path = "/token"});
	prepare_request((HttpRequest){.login_path = "/login"});
}
