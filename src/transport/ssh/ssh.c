/*
 * ssh.c
 *	  A stream over one channel of an SSH session: a shell or a tunnel.
 *
 * Each stream has a session to itself, so no peer can hold up another.  A jump
 * host is simply a tunnel used as the carrier of the next session.
 */
#include "postgres.h"

#include "transport/ssh/ssh.h"
#include "transport/ssh/ssh_host_key.h"
#include "transport/ssh/ssh_login.h"
#include "transport/ssh/ssh_session.h"
#include "transport/tcp/tcp.h"

/* Every login shell understands this, fish and tcsh too. */
#define SHELL_COMMAND "exec sh"

/* Leaves room in the carrier's buffer for the packet around it. */
#define MAX_WRITE_BYTES (STREAM_OUTPUT_BYTES / 2)

typedef enum SshStep
{
	STEP_CONNECT,
	STEP_HANDSHAKE,
	STEP_LOG_IN,
	STEP_OPEN_CHANNEL,
	STEP_START_SHELL,
	STEP_DONE,
} SshStep;

typedef struct SshStream
{
	Stream stream;
	SshHost *host;
	char *tunnel_address; /* NULL for a shell */
	int tunnel_port;
	Callback wake;
	void *arg;

	SshStep step;
	int port_index;
	int ports_tried;
	char *endpoint;
	Stream *carrier;
	SshSession session;
	LIBSSH2_CHANNEL *channel;
	Identity identity;
	KnownKeys known_keys;
} SshStream;

static void
connect_carrier(SshStream *ssh, int port_index)
{
	SshHost *host = ssh->host;
	int port = host->ports[port_index];

	ssh->step = STEP_CONNECT;
	ssh->port_index = port_index;
	ssh->ports_tried++;
	ssh->endpoint = endpoint_name(host->address, port);
	ssh->carrier = host->jump
					   ? ssh_tunnel(host->jump, host->address, port, ssh->wake, ssh->arg)
					   : tcp_connect(host->address, port, host->networks, ssh->wake, ssh->arg);
}

static void
close_carrier(SshStream *ssh)
{
	ssh_session_destroy(&ssh->session);
	if (ssh->carrier != NULL)
		stream_close(ssh->carrier);
	ssh->carrier = NULL;
}

static int
next_port_index(const SshStream *ssh)
{
	return (ssh->port_index + 1) % ssh->host->port_count;
}

/* Is the jump host the problem, rather than the port that we asked it for? */
static bool
jump_host_is_not_ready(const SshStream *ssh)
{
	return ssh->host->jump != NULL && ((SshStream *) ssh->carrier)->step < STEP_OPEN_CHANNEL;
}

static void
adopt_carrier_fault(SshStream *ssh)
{
	const Fault *cause = &ssh->carrier->fault;
	Fault *fault = &ssh->stream.fault;

	if (jump_host_is_not_ready(ssh))
		fault_set(fault, cause->code, "jump host \"%s\": %s", ssh->host->jump_name, cause->message);
	else if (ssh->step == STEP_HANDSHAKE && cause->code == FAULT_CLOSED)
		fault_set(
			fault, FAULT_CLOSED,
			"%s closed the connection during the SSH handshake; it may be at its MaxStartups, or no SSH server",
			ssh->endpoint);
	else
		fault_set(fault, cause->code, "%s", cause->message);
}

/* Returns true if a libssh2 call succeeded, and sets a fault unless it only has to wait. */
static bool
succeeded(SshStream *ssh, ssize_t result)
{
	Fault *fault = &ssh->stream.fault;

	if (ssh->session.flooded)
		return fault_set(fault, FAULT_BAD_OUTPUT, "%s sends too much that was not asked for",
						 ssh->endpoint);
	if (result >= 0)
		return true;

	if (stream_failed(ssh->carrier))
		adopt_carrier_fault(ssh);
	else if (result == LIBSSH2_ERROR_SOCKET_DISCONNECT)
		fault_set(fault, FAULT_CLOSED, "connection closed by %s", ssh->endpoint);
	else if (result != LIBSSH2_ERROR_EAGAIN)
		fault_set(fault, FAULT_PROTOCOL, "SSH protocol error with %s: %s", ssh->endpoint,
				  ssh_session_error(&ssh->session));
	return false;
}

static bool
await_carrier(SshStream *ssh)
{
	stream_advance(ssh->carrier);
	if (stream_failed(ssh->carrier))
		adopt_carrier_fault(ssh);
	if (stream_failed(ssh->carrier) || !ssh->carrier->open)
		return false;

	ssh_session_create(&ssh->session, ssh->carrier);
	return host_key_prepare(&ssh->known_keys, ssh->session.handle, ssh->host,
							ssh->host->ports[ssh->port_index], &ssh->stream.fault);
}

static bool
shake_hands(SshStream *ssh)
{
	int result = ssh_session_handshake(&ssh->session);

	if (result == LIBSSH2_ERROR_KEX_FAILURE && !ssh->session.flooded)
		host_key_explain_no_match(&ssh->known_keys, ssh->host, &ssh->stream.fault);
	if (!succeeded(ssh, result) ||
		!host_key_verify(&ssh->known_keys, ssh->session.handle, ssh->host, &ssh->stream.fault))
		return false;

	ssh->host->port_index = ssh->port_index;
	return true;
}

static bool
log_in(SshStream *ssh)
{
	if (!succeeded(ssh,
				   identity_log_in(&ssh->identity, &ssh->session, ssh->host, &ssh->stream.fault)))
		return false;
	identity_erase(&ssh->identity);
	return true;
}

static bool
open_channel(SshStream *ssh)
{
	LIBSSH2_SESSION *handle = ssh->session.handle;
	int error;

	ssh->channel = ssh->tunnel_address
					   ? libssh2_channel_direct_tcpip(handle, ssh->tunnel_address, ssh->tunnel_port)
					   : libssh2_channel_open_session(handle);
	if (ssh->channel != NULL)
	{
		libssh2_channel_handle_extended_data2(ssh->channel, LIBSSH2_CHANNEL_EXTENDED_DATA_MERGE);
		return true;
	}

	error = libssh2_session_last_errno(handle);
	if (error == LIBSSH2_ERROR_CHANNEL_FAILURE && ssh->tunnel_address)
		return fault_set(
			&ssh->stream.fault, FAULT_REFUSED,
			"\"%s\" refused a tunnel to %s; nothing listens there, or its sshd forbids TCP forwarding",
			ssh->host->name, endpoint_name(ssh->tunnel_address, ssh->tunnel_port));
	return succeeded(ssh, error < 0 ? error : LIBSSH2_ERROR_CHANNEL_FAILURE);
}

static bool
start_shell(SshStream *ssh)
{
	return ssh->tunnel_address || succeeded(ssh, libssh2_channel_exec(ssh->channel, SHELL_COMMAND));
}

/* Each returns true once its step is complete. */
static bool (*const steps[])(SshStream *) = {
	[STEP_CONNECT] = await_carrier,		[STEP_HANDSHAKE] = shake_hands,	  [STEP_LOG_IN] = log_in,
	[STEP_OPEN_CHANNEL] = open_channel, [STEP_START_SHELL] = start_shell,
};

/* Might another port of the same box do better? */
static bool
port_is_at_fault(const SshStream *ssh)
{
	FaultCode code = ssh->stream.fault.code;

	return ssh->step <= STEP_HANDSHAKE && !jump_host_is_not_ready(ssh) &&
		   (code == FAULT_REFUSED || code == FAULT_UNREACHABLE || code == FAULT_CLOSED ||
			code == FAULT_PROTOCOL);
}

static void
establish(SshStream *ssh)
{
	MemoryContext caller = MemoryContextSwitchTo(ssh->stream.memory);

	while (ssh->step != STEP_DONE)
	{
		if (steps[ssh->step](ssh))
			ssh->step++;
		else if (ssh->ports_tried < ssh->host->port_count && port_is_at_fault(ssh))
		{
			close_carrier(ssh);
			ssh->stream.fault.code = FAULT_NONE;
			connect_carrier(ssh, next_port_index(ssh));
		}
		else
			break;
	}
	ssh->stream.open = ssh->step == STEP_DONE;
	MemoryContextSwitchTo(caller);
}

/* Returns true if anything went out. */
static bool
send_output(SshStream *ssh)
{
	Stream *stream = &ssh->stream;
	ssize_t sent;

	if (stream->output_length == 0)
		return false;

	sent = libssh2_channel_write(ssh->channel, stream->output,
								 Min(stream->output_length, MAX_WRITE_BYTES));
	if (!succeeded(ssh, sent))
		return false;
	stream_drop_output(stream, sent);
	ssh_session_add_credit(&ssh->session, sent);
	return sent > 0;
}

static void
ssh_advance(Stream *stream)
{
	SshStream *ssh = (SshStream *) stream;

	if (!stream->open)
		establish(ssh);
	if (!stream->open)
		return;

	send_output(ssh);
	if (ssh->carrier->paused != stream->paused)
	{
		ssh->carrier->paused = stream->paused;
		stream_advance(ssh->carrier);
	}
}

static size_t
ssh_read(Stream *stream, char *buffer, size_t size)
{
	SshStream *ssh = (SshStream *) stream;
	ssize_t received;

	/* Reading may end a key exchange or open the window, and nothing else would wake us. */
	do
		received = libssh2_channel_read(ssh->channel, buffer, size);
	while (received == LIBSSH2_ERROR_EAGAIN && send_output(ssh));

	if (!succeeded(ssh, received))
		return 0;

	if (received == 0 && ssh->tunnel_address)
		fault_set(&stream->fault, FAULT_CLOSED, "connection closed by %s port %d",
				  ssh->tunnel_address, ssh->tunnel_port);
	else if (received == 0)
		fault_set(&stream->fault, FAULT_CLOSED,
				  "the shell on %s has exited; the account must be allowed to run sh",
				  ssh->endpoint);
	ssh_session_add_credit(&ssh->session, received);
	return received;
}

static void
ssh_time_out(Stream *stream)
{
	SshStream *ssh = (SshStream *) stream;

	if (stream_failed(stream))
		return;

	/* A silent port has used up this attempt, so begin the next one elsewhere. */
	if (ssh->step <= STEP_HANDSHAKE && !jump_host_is_not_ready(ssh))
		ssh->host->port_index = next_port_index(ssh);

	if (ssh->step == STEP_CONNECT)
	{
		stream_time_out(ssh->carrier);
		adopt_carrier_fault(ssh);
	}
	else if (ssh->step == STEP_HANDSHAKE)
		fault_set(&stream->fault, FAULT_TIMEOUT,
				  "timeout: %s takes the connection but does not finish the SSH handshake",
				  ssh->endpoint);
	else if (ssh->step > STEP_LOG_IN && ssh->tunnel_address)
		fault_set(&stream->fault, FAULT_TIMEOUT, "timeout while connecting from \"%s\" to %s",
				  ssh->host->name, endpoint_name(ssh->tunnel_address, ssh->tunnel_port));
	else
		fault_set(&stream->fault, FAULT_TIMEOUT, "timeout while logging in to %s", ssh->endpoint);
}

static void
ssh_release(Stream *stream)
{
	SshStream *ssh = (SshStream *) stream;

	identity_erase(&ssh->identity);
	close_carrier(ssh);
}

static const StreamMethods ssh_methods = {
	.advance = ssh_advance,
	.read = ssh_read,
	.time_out = ssh_time_out,
	.release = ssh_release,
};

static bool
check_jumps(const SshHost *host, Fault *fault)
{
	for (int jumps = 0; host->jump_name != NULL; jumps++, host = host->jump)
	{
		if (host->jump == NULL)
			return fault_set(fault, FAULT_CONFIG,
							 "jump host \"%s\" is not an active lease with a host",
							 host->jump_name);
		if (jumps == SSH_MAX_JUMPS)
			return fault_set(fault, FAULT_CONFIG,
							 "the jump hosts form a loop, or are more than %d in a row",
							 SSH_MAX_JUMPS);
	}
	return true;
}

/*
 * A TCP connection made from the box, or with no address, a shell on it.  The
 * stream may have failed by the time this returns.
 */
Stream *
ssh_tunnel(SshHost *host, const char *address, int port, Callback wake, void *arg)
{
	SshStream *ssh = stream_create(&ssh_methods, sizeof(SshStream));
	MemoryContext caller = MemoryContextSwitchTo(ssh->stream.memory);

	ssh->host = host;
	ssh->tunnel_address = address ? pstrdup(address) : NULL;
	ssh->tunnel_port = port;
	ssh->wake = wake;
	ssh->arg = arg;

	/* A box that we could not log in to is not even contacted. */
	if (check_jumps(host, &ssh->stream.fault) &&
		identity_load(&ssh->identity, host, &ssh->stream.fault))
		connect_carrier(ssh, host->port_index);

	MemoryContextSwitchTo(caller);
	return &ssh->stream;
}

/* A POSIX shell on the box: write commands, and read their output and errors. */
Stream *
ssh_shell(SshHost *host, Callback wake, void *arg)
{
	return ssh_tunnel(host, NULL, 0, wake, arg);
}
