/*
 * ssh_session.c
 *	  A libssh2 session that runs on a stream, within a memory limit.
 *
 * libssh2 gets its memory and its I/O from the callbacks here, which never
 * raise an error.  That settles several things at once:
 *
 * - Sending only buffers, so libssh2 is never left with half a packet out.
 * - It queues whatever a peer sends, asked for or not; here that has a bound.
 * - Closing cannot wait on a frozen peer, and what libssh2 forgets to free in
 *   an abandoned exchange goes with the memory context.
 */
#include "postgres.h"

#include <sys/eventfd.h>

#include "utils/memutils.h"

#include "transport/ssh_session.h"

#define MAX_MEMORY_BYTES ((Size) 1024 * 1024)
#define MAX_CREDIT ((int64) 512 * 1024)

/* Less at first: libssh2 reads what comes before the server's banner a byte at a time. */
#define LOGIN_CREDIT ((int64) 128 * 1024)

/* A byte of data can cost this much on the wire, when it has a packet to itself. */
#define CREDIT_PER_USEFUL_BYTE 128

/* libssh2 insists on a non-blocking descriptor, though it does no I/O on it. */
static int placeholder_fd = -1;

/* repalloc() may raise an error, so we copy for ourselves, and need to know how much. */
typedef struct Allocation
{
	size_t size;
	char data[FLEXIBLE_ARRAY_MEMBER];
} Allocation;

#define allocation_of(pointer) ((Allocation *) ((char *) (pointer) -offsetof(Allocation, data)))

/*
 * libssh2 1.11.1 asks us for an ECDSA key's point and signature, and gives both to
 * free().  So during a login, blocks of their sizes come from malloc().  A record of
 * one may outlive it, and is dropped when we hand out its address again.
 */
#define may_be_for_ecdsa(size) ((size) >= 72 && (size) <= 141 && libssh2_version(0x010b01) != NULL)

typedef struct HeapBlock
{
	struct HeapBlock *next;
	const void *address;
	size_t size;
} HeapBlock;

/* Returns false if there was no record of it. */
static bool
forget_heap_block(SshSession *session, const void *address)
{
	for (HeapBlock **link = &session->heap_blocks; *link != NULL; link = &(*link)->next)
	{
		HeapBlock *block = *link;

		if (block->address == address)
		{
			*link = block->next;
			pfree(block);
			return true;
		}
	}
	return false;
}

static void *
allocate_heap_block(SshSession *session, size_t size)
{
	HeapBlock *block =
		MemoryContextAllocExtended(session->memory, sizeof(HeapBlock), MCXT_ALLOC_NO_OOM);
	void *address = block ? malloc(size) : NULL;

	if (address == NULL)
		return NULL;
	forget_heap_block(session, address);
	*block = (HeapBlock){session->heap_blocks, address, size};
	session->heap_blocks = block;
	return address;
}

static size_t
size_of_block(const SshSession *session, void *address)
{
	for (const HeapBlock *block = session->heap_blocks; block != NULL; block = block->next)
	{
		if (block->address == address)
			return block->size;
	}
	return allocation_of(address)->size;
}

static void *
session_alloc(size_t size, void **abstract)
{
	SshSession *session = *abstract;
	Size in_use = MemoryContextMemAllocated(session->memory, false);
	Allocation *allocation;

	/* Stop the input first, and leave room to finish: libssh2 rarely meets a failed allocation. */
	session->flooded |= size > MAX_MEMORY_BYTES || in_use + size > MAX_MEMORY_BYTES;
	if (size > MAX_MEMORY_BYTES || in_use > 2 * MAX_MEMORY_BYTES)
		return NULL;
	if (session->in_login && may_be_for_ecdsa(size))
		return allocate_heap_block(session, size);

	allocation = MemoryContextAllocExtended(session->memory, offsetof(Allocation, data) + size,
											MCXT_ALLOC_NO_OOM);
	if (allocation == NULL)
		return NULL;
	forget_heap_block(session, allocation->data);
	allocation->size = size;
	return allocation->data;
}

static void
session_free(void *pointer, void **abstract)
{
	if (forget_heap_block(*abstract, pointer))
		free(pointer);
	else if (pointer != NULL)
		pfree(allocation_of(pointer));
}

static void *
session_realloc(void *pointer, size_t size, void **abstract)
{
	void *moved = session_alloc(size, abstract);

	if (pointer != NULL && moved != NULL)
	{
		memcpy(moved, pointer, Min(size, size_of_block(*abstract, pointer)));
		session_free(pointer, abstract);
	}
	return moved;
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

/* Set up a session on an open stream, which must outlive it. */
void
ssh_session_create(SshSession *session, Stream *carrier)
{
	if (placeholder_fd < 0 &&
		(libssh2_init(0) != 0 || (placeholder_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) < 0))
		elog(ERROR, "could not initialize libssh2");

	*session = (SshSession){.carrier = carrier, .credit = LOGIN_CREDIT};
	session->memory = AllocSetContextCreate(carrier->memory, "libssh2", ALLOCSET_SMALL_SIZES);
	session->handle =
		libssh2_session_init_ex(session_alloc, session_free, session_realloc, session);
	if (session->handle == NULL)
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
	MemoryContextDelete(session->memory);
	session->handle = NULL;
}
