/*
 * ssh_session.c
 *	  A libssh2 session that runs on a stream, within a memory limit.
 *
 * libssh2 gets its memory and its I/O from the callbacks here, which never
 * raise an error.  That settles several things at once:
 *
 * - Sending only buffers, so libssh2 is never left with half a packet out.
 * - It queues whatever a peer sends, asked for or not; here that has a bound.
 * - Closing cannot wait on a frozen peer.
 *
 * Blocks come straight from malloc(), and we count them but never free one on
 * our own, because libssh2 may give any of them to free() without telling us, as
 * 1.11.1 does with an ECDSA key.  Others it forgets: 1.10 a host key at each key
 * exchange.  Should that ever add up, the worker starts afresh.
 */
#include "postgres.h"

#include <malloc.h>
#include <sys/eventfd.h>

#include "transport/ssh/ssh_session.h"

#define MAX_MEMORY_BYTES ((int64) 1024 * 1024)
#define MAX_LOST_BYTES ((int64) 32 * 1024 * 1024)
#define MAX_CREDIT ((int64) 512 * 1024)

/* Less at first: libssh2 reads what comes before the server's banner a byte at a time. */
#define LOGIN_CREDIT ((int64) 128 * 1024)

/* A byte of data can cost this much on the wire, when it has a packet to itself. */
#define CREDIT_PER_USEFUL_BYTE 128

/* libssh2 insists on a non-blocking descriptor, though it does no I/O on it. */
static int placeholder_fd = -1;

/* What ended sessions have not given back. */
static int64 lost_bytes = 0;

/* Stop the input first, and leave room to finish: libssh2 rarely meets a failed allocation. */
static void *
session_realloc(void *block, size_t size, void **abstract)
{
	SshSession *session = *abstract;
	int64 old_size = (int64) malloc_usable_size(block);

	session->flooded |=
		size > MAX_MEMORY_BYTES || session->allocated + (int64) size > MAX_MEMORY_BYTES;
	if (size > MAX_MEMORY_BYTES || session->allocated > 2 * MAX_MEMORY_BYTES)
		return NULL;

	/* With a size of 0, realloc() would free the block and seem to have failed. */
	block = realloc(block, Max(size, 1));
	if (block != NULL)
		session->allocated += (int64) malloc_usable_size(block) - old_size;
	return block;
}

static void *
session_alloc(size_t size, void **abstract)
{
	return session_realloc(NULL, size, abstract);
}

static void
session_free(void *block, void **abstract)
{
	SshSession *session = *abstract;

	session->allocated -= (int64) malloc_usable_size(block);
	free(block);
}

/*
 * A failed carrier reads as "nothing yet": on an error libssh2 would throw away
 * the data that it has queued.  Callers look at the carrier's fault themselves.
 */
static ssize_t
session_receive(libssh2_socket_t fd, void *buffer, size_t size, int flags, void **abstract)
{
	SshSession *session = *abstract;
	ssize_t received;

	session->flooded |= session->credit < 0;
	if (session->closing || session->flooded)
		return -EPIPE;

	received = (ssize_t) stream_read(session->carrier, buffer, size);
	session->credit -= received;
	return received > 0 ? received : -EAGAIN;
}

static ssize_t
session_send(libssh2_socket_t fd, const void *data, size_t length, int flags, void **abstract)
{
	SshSession *session = *abstract;

	if (session->closing)
		return -EPIPE;
	stream_write(session->carrier, data, length);
	return (ssize_t) length;
}

static void
set_io_callbacks(LIBSSH2_SESSION *handle)
{
#if LIBSSH2_VERSION_NUM >= 0x010b01
	libssh2_session_callback_set2(handle, LIBSSH2_CALLBACK_RECV,
								  (libssh2_cb_generic *) session_receive);
	libssh2_session_callback_set2(handle, LIBSSH2_CALLBACK_SEND,
								  (libssh2_cb_generic *) session_send);
#else
	libssh2_session_callback_set(handle, LIBSSH2_CALLBACK_RECV, (void *) session_receive);
	libssh2_session_callback_set(handle, LIBSSH2_CALLBACK_SEND, (void *) session_send);
#endif
}

/* 1.11.1 prefers ChaCha20, under which one damaged packet has it leak until we refuse. */
static bool
prefer_aes(LIBSSH2_SESSION *handle)
{
	const char *ciphers = "aes128-ctr,aes192-ctr,aes256-ctr,aes128-gcm@openssh.com,"
						  "aes256-gcm@openssh.com,chacha20-poly1305@openssh.com,"
						  "aes256-cbc,aes192-cbc,aes128-cbc";

	return libssh2_version(0x010b01) == NULL ||
		   (libssh2_session_method_pref(handle, LIBSSH2_METHOD_CRYPT_CS, ciphers) == 0 &&
			libssh2_session_method_pref(handle, LIBSSH2_METHOD_CRYPT_SC, ciphers) == 0);
}

/* Set up a session on an open stream, which must outlive it. */
void
ssh_session_create(SshSession *session, Stream *carrier)
{
	if (lost_bytes > MAX_LOST_BYTES)
		ereport(FATAL, errcode(ERRCODE_OUT_OF_MEMORY),
				errmsg("restarting to get back the memory that libssh2 %s has lost",
					   libssh2_version(0)));

	if (placeholder_fd < 0 &&
		(libssh2_init(0) != 0 || (placeholder_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) < 0))
		elog(ERROR, "could not initialize libssh2");

	*session = (SshSession){.carrier = carrier, .credit = LOGIN_CREDIT};
	session->handle =
		libssh2_session_init_ex(session_alloc, session_free, session_realloc, session);
	if (session->handle == NULL || !prefer_aes(session->handle))
		elog(ERROR, "could not create an SSH session");

	libssh2_session_set_blocking(session->handle, 0);
	set_io_callbacks(session->handle);
}

int
ssh_session_handshake(SshSession *session)
{
	int result = libssh2_session_handshake(session->handle, placeholder_fd);

	session->in_handshake = result == LIBSSH2_ERROR_EAGAIN;
	return result;
}

/* Data that we sent or received pays for the peer's protocol traffic. */
void
ssh_session_add_credit(SshSession *session, size_t useful_bytes)
{
	session->credit =
		Min(session->credit + (int64) useful_bytes * CREDIT_PER_USEFUL_BYTE, MAX_CREDIT);
}

const char *
ssh_session_error(SshSession *session)
{
	char *message;

	libssh2_session_last_error(session->handle, &message, NULL, 0);
	return message;
}

void
ssh_session_destroy(SshSession *session)
{
	if (session->handle == NULL)
		return;

	session->closing = true;

	/* Only its own error path frees the OpenSSL objects of a key exchange. */
	if (session->in_handshake)
		ssh_session_handshake(session);

	libssh2_session_free(session->handle);
	lost_bytes += Max(session->allocated, 0);
	session->handle = NULL;
}
